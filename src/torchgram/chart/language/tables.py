"""The languages of grammars whose rules are whole tables: of every rule, or of rank-one terms."""

# SciPy loads a subpackage when it is first named. Most commands need none, so annotations must not name one.
from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import Any

import scipy
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.cky.forest import GrammarForest
from torchgram.chart.language.base import (
    Chooser,
    Expander,
    Forward,
    Goal,
    Language,
    LengthTable,
    Steps,
    draw_split,
    log_weights,
)
from torchgram.chart.language.columns import DenseScanner, LowRankScanner
from torchgram.chart.native.low_rank_prefixes import LowRankPrefixes
from torchgram.chart.semirings import RESCALED, Cells, Semiring, log_sum, safe_log
from torchgram.chart.series import as_array, dense_series, least_solution

#: How many distributions over all pairs of children are kept while sampling.
_KEPT_CHOOSERS = 2048
#: Words are predicted block by block if that saves this factor of the products.
_BLOCK_GAIN = 4
Matrix = Float[Tensor, "parents symbols"]


def _multiplier(semiring: Semiring, scores: Float[Tensor, "outputs inputs"]) -> Callable[[Cells], Cells]:
    """Multiplies cells by a matrix, which meets only their first symbols if they have more."""
    matrix, inputs = semiring.lift(scores.reshape(1, -1)), torch.arange(scores.shape[1], device=scores.device)
    width = semiring.lift(scores[0]).shape[-1]

    def multiply(cells: Cells) -> Cells:
        fitted = cells if cells.shape[-1] == width else semiring.select(cells, inputs)
        return semiring.transform(fitted.flatten(0, -2)[None], matrix)[0].unflatten(0, cells.shape[:-1])

    return multiply


def _phrases_and_word(parts: Sequence[Cells]) -> tuple[Cells, Cells]:
    """Of the spans that end at one position, only the last is a word and has preterminals."""
    return parts[0][:, :-1], parts[1][:, -1:]


class TableLanguage(Language):
    """The first symbols are the parents, and the last have the words that `emission` scores."""

    def __init__(self, forest: GrammarForest, emission: Float[Tensor, "vocabulary emitting"]) -> None:
        emitters = torch.arange(forest.choices - emission.shape[1], forest.choices, device=emission.device)
        super().__init__(forest, emitters, emission.new_tensor(-math.inf))
        self.emission, self._emission_weights = emission, emission.exp()
        self.weights = {name: forest.scores[name][0].exp() for name in forest.rule_names if name in forest.scores}

    @abstractmethod
    def _slopes(self, totals: Float[Tensor, " symbols"]) -> tuple[Matrix, Matrix]:
        """The weight of each symbol as a parent's left child, and as its right, when its sibling has its total."""

    def _branching(self, totals: Float[Tensor, " symbols"]) -> Float[Tensor, " parents"]:
        return self._slopes(totals)[0] @ totals

    @abstractmethod
    def _splitter(self, table: LengthTable, choose: Chooser) -> Callable[[int, int], list[Goal]]: ...

    @cached_property
    def any_word(self) -> Float[Tensor, " emitting"]:
        return safe_log(self._emission_weights.sum(0))

    @cached_property
    def totals(self) -> Float[Tensor, " symbols"]:
        size = len(self.root)
        words = pad(self.any_word.exp(), (size - len(self.emitters), 0))

        def polynomial(point: Tensor) -> Tensor:
            branching = self._branching(point)
            return words + pad(branching, (0, size - len(branching)))

        def jacobian(point: Tensor) -> scipy.sparse.csr_array:
            slopes = scipy.sparse.csr_array(as_array(torch.add(*self._slopes(point))))
            return scipy.sparse.vstack([slopes, scipy.sparse.csr_array((size - slopes.shape[0], size))], format="csr")

        return least_solution(polynomial, jacobian, torch.zeros_like(words))

    @cached_property
    def tables(self) -> dict[str, Tensor]:
        # A symbol with no finite tree is left out, since it may be its own first child with probability 1.
        return {"corners": safe_log(dense_series(self._slopes(self.totals)[0] * (self.totals > 0)))}

    def _descend(self, semiring: Semiring, forest: GrammarForest) -> Callable[[Cells], Cells]:
        corners = _multiplier(semiring, forest.scores["corners"][0].T)
        return lambda cells: semiring.sum(torch.stack([cells, corners(cells)]), 0)

    def leaves(self, forest: GrammarForest) -> Float[Tensor, "terminals emitting"]:
        return forest.scores["leaves"][0]

    def can_emit(self, terminals: list[int]) -> Tensor:
        return self.leaves(self.forest)[terminals] > -math.inf

    @cached_property
    def _word_blocks(self) -> list[tuple[slice, Int[Tensor, " words"], Float[Tensor, "words emitters"]]]:
        """Each run of emitters that have the same words, as a tag's do, with those words and their weights.

        There are none if they would save little.
        """
        present = self.emission > -math.inf
        changes = (present[:, 1:] != present[:, :-1]).any(0).nonzero()[:, 0] + 1
        runs = [slice(first, last) for first, last in pairwise([0, *changes.tolist(), present.shape[1]])]
        if _BLOCK_GAIN * int(present.sum()) > present.numel() or 2 * len(runs) > present.shape[1]:
            return []
        by_run = [present[:, run.start].nonzero()[:, 0] for run in runs]
        return [(run, words, self._emission_weights[words, run]) for run, words in zip(runs, by_run, strict=True)]

    def add_words(self, weights: Tensor, expected: Tensor) -> None:
        for emitters, words, block in self._word_blocks:
            weights.index_add_(0, words, block @ expected[emitters])
        if not self._word_blocks:
            weights.addmm_(self._emission_weights, expected)

    def _scanner_fields(self) -> tuple[Any, ...]:
        """Those of `TableScanner`."""
        tables = self.leaves(self.forest).exp(), self._emission_weights, self.tables["corners"].exp()
        return *super()._scanner_fields(), *map(as_array, tables)

    def expander(self, table: LengthTable, choose: Chooser) -> Expander:
        word = cache(lambda symbol: choose(self.emission[:, symbol - len(self.root)]))
        split = self._splitter(table, choose)
        return lambda symbol, length: split(symbol, length) if length > 1 else word(symbol)()


class DenseLanguage(TableLanguage):
    def _slopes(self, totals: Tensor) -> tuple[Matrix, Matrix]:
        return self.weights["binary"] @ totals, totals @ self.weights["binary"]

    def scanner(self) -> DenseScanner:
        return DenseScanner.of(self._scanner_fields(), as_array(self.weights["binary"]))

    def steps(self, semiring: Semiring, forest: GrammarForest) -> Steps:
        binary = forest.scores["binary"][0]
        parents, rules = torch.arange(len(binary), device=binary.device), _multiplier(semiring, binary.flatten(0, 1).T)
        symbols = torch.arange(len(self.root), device=binary.device)

        def as_left_children(parts: Sequence[Cells]) -> Cells:
            if len(parts) == 1:
                return parts[0]
            phrases, word = (semiring.widen(cells, len(symbols)) for cells in _phrases_and_word(parts))
            return torch.cat([phrases, semiring.select(word, symbols.roll(len(parents)))], 1)

        return Steps(
            lambda cells: semiring.select(cells, parents),
            as_left_children,
            lambda expected, lefts: rules(semiring.pairs(expected, lefts)),
            self._descend(semiring, forest),
        )

    def _splitter(self, table: LengthTable, choose: Chooser) -> Callable[[int, int], list[Goal]]:
        binary = self.forest.scores["binary"][0].cpu()
        pairs = cache(lambda length: (table[1:length, :, None] + table[1:length, None].flip(0)).logsumexp(0))
        rule = lru_cache(_KEPT_CHOOSERS)(lambda symbol, length: choose((binary[symbol] + pairs(length)).flatten()))

        def split(symbol: int, length: int) -> list[Goal]:
            left, right = divmod(rule(symbol, length)(), len(self.root))
            words = draw_split(choose, table[:, left], table[:, right], length)
            return [(left, words), (right, length - words)]

        return split


class LowRankLanguage(TableLanguage):
    def _to_parents(self, by_term: Float[Tensor, "rank ..."]) -> Float[Tensor, "parents ..."]:
        return self.weights["parent"] @ by_term if "parent" in self.weights else by_term

    def _slopes(self, totals: Tensor) -> tuple[Matrix, Matrix]:
        left, right = self.weights["left"], self.weights["right"]
        return self._to_parents(left * (right @ totals)[:, None]), self._to_parents(right * (left @ totals)[:, None])

    def _branching(self, totals: Tensor) -> Tensor:
        return self._to_parents((self.weights["left"] @ totals) * (self.weights["right"] @ totals))

    def parent_weights(self) -> Float[Tensor, "parents rank"]:
        return (
            self.weights["parent"] if "parent" in self.weights else torch.eye(len(self.weights["left"])).to(self.root)
        )

    @cached_property
    def _compiled(self) -> LowRankPrefixes:
        factors = self.parent_weights(), self.weights["left"], self.weights["right"]
        return LowRankPrefixes(*map(Tensor.detach, (self.root.exp(), *factors, self.tables["corners"].exp())))

    def compiled_forward(self, forest: GrammarForest, wanted: Tensor) -> Forward:
        words = RESCALED.lift(self.leaves(forest)[forest.spans.terminals])
        expected, ended = self._compiled.find(forest.spans.lengths, words)
        return Forward(log_weights(RESCALED, expected)[:, wanted], ended)

    def scanner(self) -> LowRankScanner:
        parent = as_array(self.weights["parent"]) if "parent" in self.weights else None
        left, right = (as_array(self.weights[side].T.contiguous()) for side in ("left", "right"))
        fields = (*self._scanner_fields(), parent, left, right)
        return LowRankScanner(*fields)

    def steps(self, semiring: Semiring, forest: GrammarForest) -> Steps:
        left, right = forest.scores["left"][0], _multiplier(semiring, forest.scores["right"][0].T)
        terms, parent = torch.arange(len(left), device=left.device), forest.scores.get("parent")
        projections = [
            _multiplier(semiring, factor) for factor in left.tensor_split([len(self.root) - len(self.emitters)], 1)
        ]

        def as_left_children(parts: Sequence[Cells]) -> Cells:
            return torch.cat(
                [project(cells) for project, cells in zip(projections, _phrases_and_word(parts), strict=True)], 1
            )

        return Steps(
            (lambda cells: semiring.select(cells, terms)) if parent is None else _multiplier(semiring, parent[0].T),
            as_left_children,
            lambda expected, lefts: right(semiring.dot(expected, lefts)),
            self._descend(semiring, forest),
        )

    def _splitter(self, table: LengthTable, choose: Chooser) -> Callable[[int, int], list[Goal]]:
        scores = {name: self.forest.scores[name][0].cpu() for name in self.weights}
        lefts, rights = (torch.stack([log_sum(scores[side] + row, 1) for row in table]) for side in ("left", "right"))
        terms = cache(lambda length: (lefts[1:length] + rights[1:length].flip(0)).logsumexp(0))
        term = cache(lambda symbol, length: choose(scores["parent"][symbol] + terms(length)))
        child = cache(lambda side, chosen, length: choose(scores[side][chosen] + table[length]))

        def split(symbol: int, length: int) -> list[Goal]:
            chosen = term(symbol, length)() if "parent" in scores else symbol
            words = draw_split(choose, lefts[:, chosen], rights[:, chosen], length)
            return [
                (child(side, chosen, child_length)(), child_length)
                for side, child_length in (("left", words), ("right", length - words))
            ]

        return split
