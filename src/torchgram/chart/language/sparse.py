"""The language of a list of rules. A batch's chart may have only some of the symbols, but any may be expected next."""

# SciPy loads a subpackage when it is first named. Most commands need none, so annotations must not name one.
from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.cky.forest import GrammarForest
from torchgram.chart.cky.sparse.forest import SparseForest
from torchgram.chart.language.base import (
    Chooser,
    Entries,
    Expander,
    Forward,
    Goal,
    Language,
    LengthTable,
    Steps,
    draw_split,
    log_weights,
)
from torchgram.chart.language.columns import DenseScanner, Scanner, SparseScanner
from torchgram.chart.native.sparse import LeftCorners, find_expected
from torchgram.chart.semirings import RESCALED, Cells, Semiring, group_log_sum, log_sum, safe_log
from torchgram.chart.series import Polynomial, Series, SparseSeries, as_array, dense_series, sparse_matrix

#: In log space, weights this many nats apart are multiplied separately, so that the lighter cannot underflow.
_BAND = 300
#: Word by word, whole tables are quicker than lists up to these numbers of symbols: for rules, and for unary chains.
_FEW_SYMBOLS, _FEW_FOR_CHAINS = 32, 128


def _multiply(semiring: Semiring, cells: Cells, linear: Callable[[Tensor], Tensor]) -> Cells:
    """Apply a linear function of ordinary weights."""
    if semiring is RESCALED:
        weights, exponent = RESCALED.split(cells)
        return RESCALED.pack(linear(weights), exponent)
    scores = log_weights(semiring, cells)
    bands = [torch.full_like(scores, -math.inf)]
    while (scores > -math.inf).any():
        top = scores.detach().amax(-1, keepdim=True).nan_to_num(neginf=0)
        near = scores > top - _BAND
        bands.append(safe_log(linear((scores - top).masked_fill(~near, -math.inf).exp())) + top)
        scores = scores.masked_fill(near, -math.inf)
    return semiring.lift(log_sum(torch.stack(bands), 0))


def _grouped(parents: Int[Tensor, " rules"], symbols: int) -> Callable[[int], Int[Tensor, " own"]]:
    """Gives the places of a symbol's rules."""
    order, ends = parents.argsort(stable=True), [0, *parents.bincount(minlength=symbols).cumsum(0).tolist()]
    return lambda symbol: order[ends[symbol] : ends[symbol + 1]]


class SparseLanguage(Language):
    """`unary` has the rules of which the forest has the chains, and `words` all the lexical rules."""

    def __init__(
        self, forest: SparseForest, unary: Entries, words: Entries, vocabulary: int, empty: Float[Tensor, ""]
    ) -> None:
        # Symbol 0 always counts as an emitter, since a cell cannot be empty.
        super().__init__(forest, pad(words.parents, (0, 1)).unique(), empty)
        self._word_emitters = torch.searchsorted(self.emitters, words.parents.contiguous())
        self.triples, self.binary = forest.listed.triples, forest.scores["binary"][0]
        self.unary, self.words, self.vocabulary = unary, words, vocabulary

    @cached_property
    def any_word(self) -> Float[Tensor, " emitting"]:
        return group_log_sum(self.words.scores, self._word_emitters, len(self.emitters))

    @cached_property
    def totals(self) -> Float[Tensor, " symbols"]:
        (parents, lefts, rights), unary = self.triples, self.unary
        ones = parents.new_full((len(unary.parents) + len(self.emitters),), -1)
        return Polynomial(
            torch.cat([parents, unary.parents, self.emitters]),
            torch.cat([lefts, unary.children, ones[: len(self.emitters)]]),
            torch.cat([rights, ones]),
            torch.cat([self.binary, unary.scores, self.any_word]).exp(),
        ).solve(len(self.root))

    @cached_property
    def _corners(self) -> Entries:
        """Each rule's first child. One with no finite tree is left out, since it may lie on a cycle of weight 1."""
        (parents, lefts, rights), unary = self.triples, self.unary
        children = torch.cat([lefts, unary.children])
        scores = torch.cat([self.binary + safe_log(self.totals)[rights], unary.scores])
        scores = scores.masked_fill(self.totals[children] == 0, -math.inf)
        return Entries(torch.cat([parents, unary.parents]), children, scores)

    @cached_property
    def _series(self) -> Series:
        parents, children, scores = self._corners
        return Series(sparse_matrix(scores.exp(), parents, children, len(self.root)))

    @property
    def tables(self) -> dict[str, Tensor]:
        return {"corners": self._corners.scores, "whole_binary": self.binary}

    def _places(self, forest: GrammarForest) -> Int[Tensor, " symbols"]:
        """Where each symbol stands in the forest's cells, or -1."""
        assert isinstance(forest, SparseForest)
        in_forest = torch.arange(forest.choices, device=self.root.device)
        return in_forest.new_full(self.root.shape, -1).index_put((forest.originals,), in_forest)

    def _advancing(self, forest: GrammarForest) -> tuple[Int[Tensor, " rules"], Int[Tensor, "3 rules"]]:
        """The rules whose left child is in the chart, and their triples, with that child's place there."""
        lefts = self._places(forest)[self.triples[1]]
        rules = (lefts >= 0).nonzero()[:, 0]
        return rules, torch.stack([self.triples[0, rules], lefts[rules], self.triples[2, rules]])

    def steps(self, semiring: Semiring, forest: GrammarForest) -> Steps:
        rules, triples = self._advancing(forest)
        # A rule of weight 0 is added, since a cell cannot be empty.
        scores = pad(forest.scores["whole_binary"][0, rules], (0, 1), value=-math.inf)
        parents, children, rights = pad(triples, (0, 1))
        weights, corners = semiring.lift(scores), forest.scores["corners"][0].exp()

        def advance(expected: Cells, left_children: Cells) -> Cells:
            products = semiring.times(semiring.dot(expected, left_children), weights)
            return semiring.collect(products, rights, len(self.root))

        def series(vectors: Tensor) -> Tensor:
            return SparseSeries.apply(vectors, corners, *self._corners[:2], self._series)

        return Steps(
            lambda cells: semiring.select(cells, parents),
            lambda parts: semiring.select(parts[0], children),
            advance,
            lambda cells: _multiply(semiring, cells, series),
        )

    @cached_property
    def _descent(self) -> LeftCorners:
        return LeftCorners(*self._series.substitutions(), len(self.root))

    def compiled_forward(self, forest: GrammarForest, wanted: Tensor) -> Forward:
        rows, lengths = (forest.sites[:, 2] > 0).nonzero()[:, 0], forest.spans.lengths
        sentence, start, end = forest.sites[rows].unbind(1)
        size = forest.spans.longest + 1
        order = ((sentence * size + end) * size + start).argsort()
        (chart,) = forest.cells(RESCALED, rows)
        rules, triples = self._advancing(forest)
        weights, root = self.binary.detach()[rules].exp(), self.root.detach().exp()
        expected = find_expected(lengths, chart, order, triples, weights, root, self._descent, self.emitters[wanted])
        whole = log_sum(log_weights(RESCALED, chart[order[start[order] == 0]]) + forest.scores["root"], 1)
        ended = torch.cat([pad(part, (1, 0), value=-math.inf) for part in whole.split(lengths)])
        return Forward(log_weights(RESCALED, expected), ended)

    def leaves(self, forest: GrammarForest) -> Float[Tensor, "terminals emitting"]:
        places = self._places(forest)[self.emitters]
        return forest.scores["leaves"][0][:, places].masked_fill(places < 0, -math.inf)

    @cached_property
    def _word_matrix(self) -> scipy.sparse.csr_array:
        places = self.words.children.cpu().numpy(), self._word_emitters.cpu().numpy()
        return scipy.sparse.csr_array(
            (as_array(self.words.scores.exp()), places), (self.vocabulary, len(self.emitters))
        )

    def can_emit(self, terminals: list[int]) -> Tensor:
        return torch.from_numpy(self._word_matrix[terminals].toarray() > 0).to(self.root.device)

    def add_words(self, weights: Tensor, expected: Tensor) -> None:
        weights.index_add_(0, self.words.children, expected[self._word_emitters] * self.words.scores.exp()[:, None])

    def chain_matrix(self) -> scipy.sparse.csr_array:
        """The summed weight of the unary chains from each symbol down to each other, the empty chain included."""
        assert isinstance(self.forest, SparseForest)
        size, scores = len(self.root), self.forest.scores.get("chains")
        if scores is None:
            return scipy.sparse.eye_array(size, format="csr")
        tops, bottoms = self.forest.listed.chains
        return sparse_matrix(scores[0].exp(), tops, bottoms, size)

    def scanner(self) -> Scanner:
        size, (parents, lefts, rights) = len(self.root), self.triples.cpu().numpy()
        places = self.words.children.cpu().numpy(), self.words.parents.cpu().numpy()
        words = scipy.sparse.csr_array((as_array(self.words.scores.exp()), places), (self.vocabulary, size))
        weights, chains = as_array(self.binary.exp()), self.chain_matrix()
        if size <= _FEW_SYMBOLS:
            return self._dense_scanner(words @ chains.T, chains.toarray())
        keys, rows = np.unique(parents * size + rights, return_inverse=True)
        by_left = scipy.sparse.csr_array((weights, (rows, lefts)), (len(keys), size))
        closure = chains.toarray() if size <= _FEW_FOR_CHAINS else chains
        fields = (*self._scanner_fields(), words, closure, self._series, np.stack(np.divmod(keys, size)), by_left)
        return SparseScanner(*fields)

    def _dense_scanner(self, words: scipy.sparse.csr_array, chains: Float[np.ndarray, "tops bottoms"]) -> DenseScanner:
        """Each chain is joined to the rules beneath it, as it has been to the `words`."""
        size, totals = len(self.root), as_array(self.totals)
        binary = np.zeros((size, size, size))
        np.add.at(binary, tuple(self.triples.cpu().numpy()), as_array(self.binary.exp()))
        binary = np.tensordot(chains, binary, 1)
        # A symbol with no finite tree is left out, since it may be its own first child with probability 1.
        corners = dense_series(torch.from_numpy(binary @ totals * (totals > 0))).numpy()
        emission = words.toarray()
        return DenseScanner.of((*self._scanner_fields(), emission, emission, corners), binary)

    def expander(self, table: LengthTable, choose: Chooser) -> Expander:
        (parents, lefts, rights), binary, by_symbol = self.triples.cpu(), self.binary.cpu(), table.T.contiguous()
        unary, words = (Entries(*(column.cpu() for column in entries)) for entries in (self.unary, self.words))
        binary_of, unary_of, words_of = (
            _grouped(rule_parents, len(self.root)) for rule_parents in (parents, unary[0], words[0])
        )

        @cache
        def options(symbol: int, length: int) -> tuple[list[int], list[int], Callable[[], int]]:
            """The symbol's unary rules, its words or binary rules, and a chooser among them all."""
            links, rules = unary_of(symbol), (binary_of if length > 1 else words_of)(symbol)
            if length > 1:
                splits = by_symbol[lefts[rules], 1:length] + by_symbol[rights[rules], 1:length].flip(1)
            scores = binary[rules] + splits.logsumexp(1) if length > 1 else words.scores[rules]
            chained = unary.scores[links] + table[length, unary.children[links]]
            return links.tolist(), rules.tolist(), choose(torch.cat([chained, scores]))

        def expand(symbol: int, length: int) -> list[Goal] | int:
            links, rules, draw = options(symbol, length)
            if (place := draw()) < len(links):
                return [(int(unary.children[links[place]]), length)]
            rule = rules[place - len(links)]
            if length == 1:
                return int(words.children[rule])
            left, right = int(lefts[rule]), int(rights[rule])
            covered = draw_split(choose, by_symbol[left], by_symbol[right], length)
            return [(left, covered), (right, length - covered)]

        return expand
