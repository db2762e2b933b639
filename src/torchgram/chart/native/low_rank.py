"""The kernel of low_rank.hpp, for rules that are a sum of rank-one terms."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgram.chart.native.calls import address
from torchgram.chart.native.passes import (
    LOW_RANK,
    KernelChart,
    add_up,
    count_threads,
    empty_array,
    padded,
    run_pass,
    zero_array,
)
from torchgram.chart.native.planning import CheckedPlan, checked_rows, deal
from torchgram.chart.semirings import RESCALED, Cells

#: A thread keeps each factor in two layouts, its counts in both, and its gradient.
_FACTOR_COPIES = 5
#: The fields of low_rank.hpp's `Pooling`.
_POOLING_FIELDS = 8


def _lifted(scores: Float[Tensor, "symbols rank"]) -> Float[Tensor, " matrix"]:
    """A factor as one rescaled cell, with both its axes padded."""
    symbols, rank = scores.shape
    cell = zero_array(scores, padded(symbols) * padded(rank) + 1)
    if (largest := float(scores.amax())) == -math.inf:
        cell[-1] = RESCALED.EMPTY
        return cell
    cell[-1] = exponent = np.ceil(largest / math.log(2))
    _matrix(cell, scores).copy_(scores.mul(1 / math.log(2)).sub_(exponent).exp2_())
    return cell


def _matrix(cell: Float[Tensor, " matrix"], like: Float[Tensor, "symbols rank"]) -> Float[Tensor, "symbols rank"]:
    return cell[:-1].view(-1, padded(like.shape[1]))[: like.shape[0], : like.shape[1]]


class Factors:
    """The rules as the kernel takes them: the parent's factor, the two from phrases and the two from words."""

    def __init__(
        self,
        parent: Float[Tensor, "parents rank"] | None,
        left: Float[Tensor, "rank symbols"],
        right: Float[Tensor, "rank symbols"],
    ) -> None:
        self.rank, symbols = left.shape
        self.parents = len(left if parent is None else parent)
        self.preterminals = symbols - self.parents
        self.scores = self._parts(parent, left, right)
        self.cells = [None if scores is None else _lifted(scores) for scores in self.scores]
        self.sizes = [padded(size) * padded(self.rank) + 1 for size in (self.parents,) * 3 + (self.preterminals,) * 2]

    def _parts(self, parent: Tensor | None, left: Tensor, right: Tensor) -> list[Tensor | None]:
        sides = (side.T.tensor_split([self.parents]) for side in (left, right))
        from_phrases, from_words = zip(*sides, strict=True)
        return [parent, *from_phrases, *from_words]

    def costs(self, plan: CheckedPlan) -> np.ndarray:
        return plan.group_costs(3 * self.parents * self.rank, 16 * self.rank)

    def fields(self, dtype: torch.dtype, gradients: Sequence[Tensor | None] = (None,) * 5) -> list[int]:
        factors = zip(self.cells, gradients, self.sizes, strict=True)
        return [address(array, dtype, size) for *arrays, size in factors for array in arrays]

    def new_gradients(self, wanted: Sequence[bool]) -> list[Tensor | None]:
        """Zeros for the gradient of each factor's weights. `wanted` is of the parent's, the left and right scores."""
        flags = zip(self.cells, [*wanted, *wanted[1:]], strict=True)
        return [zero_array(cell, len(cell)) if cell is not None and flag else None for cell, flag in flags]

    def scores_gradients(self, gradients: Sequence[Tensor | None]) -> list[Tensor | None]:
        """From the gradients of the factors' weights, those of the parent's, the left and the right scores."""
        parent, *sides = (
            None if gradient is None or cell is None or scores is None else _matrix(gradient.mul_(cell), scores)
            for gradient, cell, scores in zip(gradients, self.cells, self.scores, strict=True)
        )
        halves = zip(sides[:2], sides[2:], strict=True)
        return [parent, *(None if top is None or rest is None else torch.cat([top, rest]).T for top, rest in halves)]


class ScoreRows(NamedTuple):
    """Where the kernel finds each leaf's scores, and each span's."""

    #: Each leaf's row in a table of scores by word.
    words: Int[np.ndarray, " leaves"]
    #: Each span's row in the table of span scores, and whether several may have the same.
    spans: Int[np.ndarray, " spans"]
    shared: bool


def _scored(
    plan: CheckedPlan, factors: Factors, rows: ScoreRows, word_scores: Tensor, scores: Tensor | None
) -> tuple[CheckedPlan, Int[np.ndarray, " leaves+1"]]:
    """The plan with its rows of span scores, and the leaves' rows of word scores, once all have been checked."""
    word_rows = checked_rows(np.concatenate([[0], rows.words]), len(word_scores))
    if scores is None:
        return plan, word_rows
    if scores.shape[1] not in (1, factors.parents + factors.preterminals):
        raise RuntimeError("the kernel needs a span score for each symbol")
    return plan.with_score_rows(rows.spans, len(scores)), word_rows


class LowRankPass(torch.autograd.Function):
    """From log-weights, the cells of the wanted spans: those of the parents, and those of the preterminals."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: CheckedPlan,
        wanted: Int[Tensor, " wanted"],
        rows: ScoreRows,
        word_scores: Float[Tensor, "words preterminals"],
        scores: Float[Tensor, "score_rows symbols_or_1"] | None,
        parent: Float[Tensor, "parents rank"] | None,
        left: Float[Tensor, "rank symbols"],
        right: Float[Tensor, "rank symbols"],
    ) -> tuple[Cells, Cells]:
        ctx.factors = factors = Factors(parent, left, right)
        plan, ctx.word_rows = _scored(plan, factors, rows, word_scores, scores)
        sizes, thread_floats = (factors.parents,) * 2, _FACTOR_COPIES * sum(factors.sizes) + word_scores.numel()
        ctx.chart = chart = KernelChart(plan, RESCALED, sizes, left, scores, factors.costs(plan), thread_floats)
        ctx.word_scores, ctx.shared_scores = word_scores.contiguous(), rows.shared
        ctx.words = empty_array(left, plan.leaves + 1, padded(factors.preterminals) + 1)
        ctx.words[0, :-1], ctx.words[0, -1] = 0, RESCALED.EMPTY
        ctx.projections = [empty_array(left, plan.spans, 2, size) for size in (padded(factors.rank), 1, 1)]
        LowRankPass._run(ctx, None, [[None] * 6] * len(chart.shares))
        # A span that is no leaf reads the zeros of row 0.
        ctx.leaves = wanted * (wanted <= plan.leaves)
        words = ctx.words[ctx.leaves]
        return chart.read(wanted), torch.cat([words[:, : factors.preterminals], words[:, -1:]], 1)

    @staticmethod
    def _run(ctx: Any, words_gradient: Tensor | None, by_thread: Sequence[Sequence[Tensor | None]]) -> None:
        """Each thread has its own gradients: of the word scores, and then of the factors."""
        chart, factors, dtype = ctx.chart, ctx.factors, ctx.words.dtype
        table, words = (len(ctx.word_scores), factors.preterminals), ctx.words.shape
        shared = [address(ctx.word_rows, np.int32, len(ctx.words))]
        shared += [address(array, dtype, *words) for array in (ctx.words, words_gradient)]
        for array, size in zip(ctx.projections, (padded(factors.rank), 1, 1), strict=True):
            shared.append(address(array, dtype, chart.plan.spans, 2, size))

        def fields(thread: int) -> list[int]:
            of_words, *of_factors = by_thread[thread]
            tables = [address(array, dtype, *table) for array in (ctx.word_scores, of_words)]
            rules = factors.fields(dtype, of_factors)
            return [factors.rank, factors.preterminals, *tables, *shared, *rules, *[0] * _POOLING_FIELDS]

        chart.run(LOW_RANK, fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_parents: Cells, of_preterminals: Cells) -> tuple[Tensor | None, ...]:
        chart, factors, (_, _, _, words_wanted, scores_wanted, *wanted) = ctx.chart, ctx.factors, ctx.needs_input_grad
        chart.begin_backward(of_parents, scores_wanted, ctx.shared_scores)
        words_gradient = zero_array(ctx.words, *ctx.words.shape)
        words_gradient[:, : factors.preterminals].index_add_(0, ctx.leaves, of_preterminals[:, :-1])
        table = ctx.word_scores
        by_thread = [
            [zero_array(table, *table.shape) if words_wanted else None, *factors.new_gradients(wanted)]
            for _ in chart.shares
        ]
        LowRankPass._run(ctx, words_gradient, by_thread)
        of_words, *of_factors = map(add_up, zip(*by_thread, strict=True))
        return None, None, None, of_words, chart.end_backward()[1], *factors.scores_gradients(of_factors)


class PooledPass:
    """The marginals of `LowRankPass`, shared out among outcomes. It serves all batches that have the same rules."""

    def __init__(
        self, factors: Factors, root: Float[Tensor, " symbols"], shares: Float[Tensor, "symbols outcomes"]
    ) -> None:
        self.factors, self.outcomes, self.root_scale = factors, shares.shape[1], root.amax().nan_to_num(neginf=0)
        # The kernel's symbols are the padded parents, and then the padded preterminals.
        symbols = torch.arange(len(root))
        symbols[factors.parents :] += padded(factors.parents) - factors.parents
        size = padded(factors.parents) + padded(factors.preterminals)
        self.root, self.shares = zero_array(root, size), zero_array(root, size, padded(self.outcomes))
        self.root[symbols], self.shares[symbols, : self.outcomes] = (root - self.root_scale).exp(), shares.to(root)

    def __call__(
        self,
        plan: CheckedPlan,
        rows: ScoreRows,
        word_scores: Float[Tensor, "words preterminals"],
        scores: Float[Tensor, "score_rows symbols_or_1"] | None,
        result_rows: Int[np.ndarray, " spans"],
        floor: float,
    ) -> tuple[Float[Tensor, " batch"], Float[Tensor, "spans outcomes"]]:
        """Each sentence's log-partition, and each span's marginals in its row among `result_rows`."""
        factors, dtype, spans, width = self.factors, self.root.dtype, plan.spans, self.shares.shape[1]
        plan, word_rows = _scored(plan, factors, rows, word_scores, scores)
        word_scores, scores = word_scores.contiguous(), None if scores is None else scores.contiguous()
        roots, result_rows = plan.triples.roots, checked_rows(result_rows, spans)
        is_root, least = np.bincount(roots, minlength=spans) > 0, self.root.new_tensor(floor)
        pooled, totals = zero_array(self.root, spans, width), self.root.new_full((spans,), -math.inf)

        stride = 0 if scores is None else scores.shape[1]
        # The kernel brings its own memory for the arrays that are 0 here.
        fields = [factors.parents, factors.parents, 0, 0, 0, stride, address(scores, dtype, plan.score_rows, stride)]
        fields += [0, 0, factors.rank, factors.preterminals]
        fields += [address(word_scores, dtype, len(word_scores), factors.preterminals), 0]
        fields += [address(word_rows, np.int32, plan.leaves + 1), 0, 0, 0, 0, 0, *factors.fields(dtype), width]
        fields += [address(table, dtype, *table.shape) for table in (self.shares, self.root, least)]
        fields += [address(is_root, np.bool_, spans), address(result_rows, np.int32, spans)]
        fields += [address(pooled, dtype, spans, width), address(totals, dtype, spans)]
        costs = factors.costs(plan)
        work = float(costs.sum())
        shares = deal(costs, count_threads(work, _FACTOR_COPIES * sum(factors.sizes) * dtype.itemsize))
        run_pass(LOW_RANK, dtype, False, plan, shares, [fields] * len(shares), work)
        return totals[torch.from_numpy(result_rows[roots])] + self.root_scale, pooled[:, : self.outcomes]
