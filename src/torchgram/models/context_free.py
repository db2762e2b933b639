"""What all context-free grammars share: batches of span plans, the two decoders, sampling and export."""

import random
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchgram.chart.batching import cut_batches
from torchgram.chart.decoding import Tree, mbr_trees, span_marginals, viterbi_trees
from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.conversion import as_distribution
from torchgram.chart.inside import Scores, inside
from torchgram.chart.masks import admissible_work, bracket_mask
from torchgram.chart.plan import Plan, make_plan
from torchgram.chart.semirings import RESCALED, Semiring
from torchgram.corpus.sentence import Bracket, Sentence
from torchgram.models.grammar import Batch, Grammar, Tables
from torchgram.models.notation import Rule, write_grammar
from torchgram.models.sampling import sample_trees

# Peak use, rounded up: copies of a span's cell (value, gradient, span scores and their temporaries), and
# bytes for a span and for a split while the plan is made.
_CELL_COPIES, _SPAN_BYTES, _SPLIT_BYTES = 10, 100, 32
#: `export` leaves out rules less probable than this.
EXPORT_THRESHOLD = 1e-6


@dataclass(frozen=True)
class SpanBatch(Batch):
    plan: Plan
    #: The terminal at each of the plan's leaves.
    terminals: Int[Tensor, " leaves"]


class ContextFree(Grammar):
    """A subclass gives its `symbols`, `chart_scores` and `rules`."""

    decoders: ClassVar[tuple[str, ...]] = ("viterbi", "mbr")

    @property
    @abstractmethod
    def symbols(self) -> Sequence[str | None]:
        """The name of each symbol in the chart; None for one that parses do not show."""

    @property
    def start(self) -> str:
        return "S"

    @abstractmethod
    def chart_scores(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Scores: ...

    @abstractmethod
    def rules(self, tables: Tables, parent: str, threshold: float) -> list[Rule]:
        """The rules of one nonterminal that are more probable than `threshold`."""

    def plan_batch(self, numbers: list[int], sentences: list[Sentence], bracketed: bool, share: bool) -> SpanBatch:
        lengths = [len(each) for each in sentences]
        terminals = np.array([number for each in sentences for number in self.vocabulary.encode(each)])
        mask = bracket_mask(lengths, [each.spans for each in sentences]) if bracketed else None
        plan = make_plan(lengths, mask, tokens=terminals if share else None, device=self.device)
        return SpanBatch(numbers, sentences, bracketed, plan, torch.from_numpy(terminals).to(self.device)[plan.leaves])

    def chart_bytes(self, sentence: Sentence, bracketed: bool) -> int:
        spans, splits = admissible_work(len(sentence), sentence.spans if bracketed else ())
        cell = _CELL_COPIES * self.dtype.itemsize * (len(self.symbols) + 1)
        return spans * (cell + _SPAN_BYTES) + splits * _SPLIT_BYTES + 4 * len(sentence) ** 2

    def batches(self, sentences: Sequence[Sentence], bracketed: bool = True, share: bool = True) -> Iterator[SpanBatch]:
        """`share` computes equal spans once, which suits everything but decoding."""
        costs = [self.chart_bytes(each, bracketed) for each in sentences]
        for numbers in cut_batches([len(each) for each in sentences], costs, int(self.memory * 2**20)):
            yield self.plan_batch(numbers, [sentences[number] for number in numbers], bracketed, share)

    def inside(self, tables: Tables, batch: SpanBatch, semiring: Semiring = RESCALED) -> Float[Tensor, " batch"]:
        return inside(semiring, self.chart_scores(tables, batch, semiring), batch.plan)

    def distribution_prepared(self, sentences: list[Sentence]) -> TreeDistribution:
        batch = self.plan_batch(list(range(len(sentences))), sentences, bracketed=False, share=False)
        return as_distribution(self.chart_scores(self.log_probabilities(), batch), [len(each) for each in sentences])

    def best_trees(self, tables: Tables, batch: SpanBatch) -> list[Tree]:
        return viterbi_trees(self.chart_scores(tables, batch), batch.plan)

    def _mbr_trees(
        self, tables: Tables, batch: SpanBatch, precisions: Sequence[tuple[torch.dtype, Semiring]]
    ) -> list[Tree]:
        (dtype, semiring), *safer = precisions
        scores = self.chart_scores({name: table.to(dtype) for name, table in tables.items()}, batch, semiring)
        marginals = span_marginals(scores, batch.plan, semiring)
        trees = mbr_trees(marginals, batch.plan, [len(each) for each in batch.sentences])
        if safer and (lost := [number for number, tree in enumerate(trees) if not tree]):
            for part in self.batches([batch.sentences[number] for number in lost], bracketed=False, share=False):
                for number, tree in zip(part.numbers, self._mbr_trees(tables, part, safer), strict=True):
                    trees[lost[number]] = tree
        return trees

    def as_parse(self, sentence: Sentence, tree: Tree) -> Sentence:
        """A leaf's symbol is shown only where the word has no tag of its own."""
        names = self.symbols
        brackets = [Bracket(start, end, name) for start, end, symbol in tree if (name := names[symbol])]
        leaves = {start: label for start, end, label in brackets if end - start == 1}
        tags = sentence.tags or (
            sentence.words
            if self.vocabulary.tokens == "tags"
            else tuple(leaves.get(at, "X") for at in range(len(sentence)))
        )
        phrases = [each for each in brackets if each.end - each.start > 1] or [Bracket(0, len(sentence), self.start)]
        return replace(sentence, tags=tags, brackets=tuple(phrases))

    @torch.no_grad()
    def parse_prepared(self, sentences: Sequence[Sentence], decode: str | None) -> list[Sentence | None]:
        tables = self.log_probabilities()
        parses: list[Sentence | None] = [None] * len(sentences)
        for batch in self.batches(sentences, bracketed=False, share=False):
            trees = (
                self._mbr_trees(tables, batch, self.precisions()) if decode == "mbr" else self.best_trees(tables, batch)
            )
            for number, tree in zip(batch.numbers, trees, strict=True):
                parses[number] = self.as_parse(sentences[number], tree) if tree else None
        return parses

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int = 0) -> list[Sentence]:
        tables = self.log_probabilities()
        return sample_trees(self.start, cache(lambda parent: self.rules(tables, parent, 0)), count, random.Random(seed))

    @torch.no_grad()
    def export(self) -> str:
        tables = self.log_probabilities()
        order, rules = [self.start], []
        for parent in order:
            # However flat a distribution is, what is left out must be a small part of it.
            threshold, kept = EXPORT_THRESHOLD, self.rules(tables, parent, EXPORT_THRESHOLD)
            while sum(rule.probability for rule in kept) < 0.99:
                threshold /= 10
                kept = self.rules(tables, parent, threshold)
            rules += kept
            children = (child for rule in kept for child in rule.children if isinstance(child, str))
            order += [child for child in dict.fromkeys(children) if child not in order]
        note = f"Unreachable symbols and rules below {EXPORT_THRESHOLD:f} are left out; the rest are rescaled."
        return write_grammar(rules, self.start, note)
