"""Measuring a trained model on each split, beside the baselines."""

import logging
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

import torchgram
from torchgram.corpus.sentence import Sentence
from torchgram.evaluation.baselines import baseline_parses
from torchgram.evaluation.scores import evaluate, has_tree
from torchgram.models.base import Model
from torchgram.models.grammar import Grammar
from torchgram.models.pcfg import PCFG
from torchgram.runs.config import Config
from torchgram.runs.data import Splits, generating_grammar

log = logging.getLogger(__name__)

Metrics = dict[str, Any]


@contextmanager
def _naming(split: str) -> Iterator[None]:
    """Begin the warnings of parsing and scoring with the split that they are about."""

    def prefix(record: logging.LogRecord) -> bool:
        record.msg = f"{split}: {record.msg}"
        return True

    loggers = [logging.getLogger(function.__module__) for function in (Model.parse, evaluate)]
    for logger in loggers:
        logger.addFilter(prefix)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(prefix)


def _cross_entropies(model: Model, sentences: Sequence[Sentence]) -> Metrics:
    """`cross_entropy` counts only the trees within the brackets; `raw_cross_entropy` counts all."""
    if not isinstance(model, Grammar):
        return {}
    raw = model.likelihood(sentences, bracketed=False)
    bracketed = model.likelihood(sentences) if any(each.spans for each in sentences) else raw
    return {
        "cross_entropy": bracketed.cross_entropy,
        "raw_cross_entropy": raw.cross_entropy,
        "impossible": len(sentences) - bracketed.sentences,
    }


def _objective(scores: Metrics) -> float | None:
    """Lower is better."""
    return scores.get("cross_entropy", 100 - scores["f1"] if "f1" in scores else None)


def measure(model: Model, splits: Splits, seen: Splits, config: Config) -> tuple[Metrics, Splits]:
    """The run's metrics and its parses. `seen` is each split as training saw it, or would have."""
    metrics: Metrics = {"train": {}, "dev": {}, "test": {}, "baselines": {}}
    parses: Splits = {}
    options: dict[str, Any] = {"convention": config.convention, "punctuation": model.vocabulary.punctuation}
    for name, sentences in splits.items():
        gold = sentences[: config.score_train] if name == "train" else sentences
        scored = any(map(has_tree, gold))
        if scored and len(gold) < len(sentences):
            log.info("train: parsing the first %d sentences to score them (score_train)", len(gold))
        metrics[name] = {"sentences": len(sentences), **_cross_entropies(model, seen[name])}
        with _naming(name):
            if scored or name == "test":
                parses[name] = model.parse(gold)
                metrics[name]["unparsed"] = sum(parse.unparsed for parse in parses[name])
            if scored:
                metrics[name] |= evaluate(gold, parses[name], **options)
                metrics["baselines_split"] = name
        metrics[name]["unknown_tokens"] = model.vocabulary.unknown_tokens(seen[name]).total()
    if name := metrics.get("baselines_split", ""):
        gold = [
            each
            for each in model.vocabulary.prepare(splits[name][: len(parses[name])])
            if has_tree(each) or len(each) == 1
        ]
        baselines = baseline_parses(gold, config.seed, heads=model.structure == "dependency")
        metrics["baselines"] = {baseline: evaluate(gold, trees, **options) for baseline, trees in baselines.items()}
    if grammar := generating_grammar(config.data):
        true = PCFG.from_text(grammar).likelihood(seen["train"], bracketed=False)
        metrics["generating_grammar"] = {"raw_cross_entropy": true.cross_entropy, **model.compare(grammar)}
    metrics["objective"] = _objective(metrics["dev" if "dev" in splits else "train"])
    versions = {
        "torchgram": torchgram.__version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }
    return metrics | options | {"decoder": model.decoder, "versions": versions}, parses
