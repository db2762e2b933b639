"""The paper's tables, for the run's report."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchgram.models.cdc import ClusterGrammar
from torchgram.trainers.base import Finding
from torchgram.trainers.cdc.candidates import Cluster
from torchgram.trainers.cdc.information import ExpectedInformation

Row = list[str | float | None]
#: By split, and then by name.
Scores = dict[str, dict[str, float]]

_SHOWN, _FURTHEST = 10, 20
_SCORES = {
    "recall": "recall",
    "precision": "precision",
    "f1": "F1",
    "mean_crossing": "crossing per sentence",
    "crossing_0": "no crossing",
    "crossing_2": "at most 2 crossing",
}


def score_rows(iteration: int, scores: Scores) -> list[Row]:
    return [[iteration, split, *map(own.get, _SCORES)] for split, own in scores.items()]


def _spell(symbols: Sequence[int], names: Sequence[str]) -> str:
    return " ".join(names[each] for each in symbols)


def _nonterminals(model: ClusterGrammar) -> Iterator[Row]:
    names, rules = model.names, model.rules
    order = np.argsort(-rules.uses, kind="stable")
    parents = rules.parents[order]
    for symbol in range(model.first_nonterminal, len(names)):
        own = order[parents == symbol]
        shown = (f"{_spell(rules.productions[each].children, names)} ({rules.uses[each]})" for each in own[:_SHOWN])
        yield [names[symbol], len(own), int(rules.uses[own].sum()), " | ".join(shown)]


def _word_classes(model: ClusterGrammar) -> Iterator[Row]:
    order = np.argsort(-model.frequencies, kind="stable")
    for tag, name in enumerate(model.names[1 : model.first_nonterminal], 1):
        own = order[model.classes[order] == tag]
        yield [
            name,
            len(own),
            int(model.frequencies[own].sum()),
            _spell(own[:_SHOWN].tolist(), model.vocabulary.symbols),
        ]


def _clusters(clusters: Sequence[Cluster], names: Sequence[str]) -> Iterator[Row]:
    for each in sorted(clusters, key=lambda each: -sum(each.counts.values())):
        sequences = " | ".join(_spell(symbols, names) for symbols in each.counts)
        yield [sum(each.counts.values()), each.actual, each.expected, "yes" if each.passes else "no", sequences]


def tables(
    model: ClusterGrammar, first_clusters: Sequence[Cluster], expected: ExpectedInformation, scores: Sequence[Row]
) -> list[Finding]:
    """Those that have any rows."""
    distances = range(1, min(_FURTHEST, expected.furthest) + 1)
    found = [
        Finding("Scores by iteration", ["iteration", "split", *_SCORES.values()], scores),
        Finding("Nonterminals", ["symbol", "rules", "uses", "most frequent rules (uses)"], list(_nonterminals(model))),
        Finding(
            "Word classes",
            ["class", "words", "tokens", "most frequent words"],
            list(_word_classes(model)) if model.has_word_classes else [],
        ),
        Finding(
            "Mutual information by distance",
            ["distance", "bits"],
            [[each, expected.at(each)] for each in distances],
            plot=True,
        ),
        Finding(
            "Clusters before any rule",
            ["count", "actual MI", "expected MI", "passes", "sequences"],
            list(_clusters(first_clusters, model.names)),
        ),
    ]
    return [each for each in found if each.rows]
