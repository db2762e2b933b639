"""The kernels as autograd functions. Each fills a chart, and gives the cells of the `wanted` spans.

They take and give cells of the RESCALED or the MAX semiring. Every axis of symbols or terms in a matrix is padded to
a multiple of `PANEL`. The lists of addresses here follow the structures in the C++ headers, field by field.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgram.chart.native.calls import address, run_in_threads, structure
from torchgram.chart.native.library import kernel
from torchgram.chart.native.planning import CheckedPlan, deal
from torchgram.chart.semirings import RESCALED, Cells, Semiring

PANEL = 16
_DENSE_SUM, _DENSE_MAX, _LOW_RANK, SPARSE_SUM, SPARSE_MAX = range(5)
#: In multiplications: the least work that repays starting a thread, and the most that Ctrl-C may have to wait for.
_THREAD_WORK, PATIENT_WORK = 5e6, 2e9


def padded(size: int) -> int:
    return -(-size // PANEL) * PANEL


class KernelChart:
    """The arrays that the forward pass fills and the backward pass reads, and the threads that do so."""

    def __init__(
        self,
        plan: CheckedPlan,
        semiring: Semiring,
        sizes: tuple[int, int],
        like: Tensor,
        scores: Tensor | None,
        costs: np.ndarray,
    ) -> None:
        self.plan, self.rescaled, (self.parents, self.symbols) = plan, semiring is RESCALED, sizes
        self.scores = None if scores is None else scores.contiguous()
        if self.parents > self.symbols or (scores is not None and 1 != scores.shape[1] < self.parents):
            raise RuntimeError("the kernel needs a place in a cell, and a span score, for each parent")
        self.cells = _empty(like, plan.spans, padded(self.symbols))
        self.exponents, self.factors = like.new_empty(plan.spans), like.new_empty(plan.spans, 2)
        self.zero = 0 if self.rescaled else -math.inf
        self.cells[: plan.leaves + 1], self.exponents[: plan.leaves + 1] = self.zero, RESCALED.EMPTY
        self.work = float(costs.sum())
        self.shares = deal(costs, max(1, min(torch.get_num_threads(), int(self.work / _THREAD_WORK))))
        self.gradient: Tensor | None = None
        self.scores_gradient: Tensor | None = None

    def address(self, tensor: Tensor | None, *shape: int) -> int:
        return address(tensor, self.cells.dtype, *shape)

    def put(self, spans: Int[Tensor, " given"], cells: Cells) -> None:
        self.cells[spans] = torch.nn.functional.pad(
            cells[:, : self.symbols], (0, -self.symbols % PANEL), value=self.zero
        )
        if self.rescaled:
            self.exponents[spans] = cells[:, -1]

    def read(self, wanted: Int[Tensor, " wanted"]) -> Cells:
        self.wanted = wanted
        weights = self.cells[self.wanted, : self.symbols]
        return torch.cat([weights, self.exponents[self.wanted, None]], 1) if self.rescaled else weights

    def begin_backward(self, wanted_gradient: Cells, scores_wanted: bool) -> None:
        self.gradient = _zeros(self.cells, *self.cells.shape)
        self.gradient[:, : self.symbols].index_add_(0, self.wanted, wanted_gradient[:, : self.symbols])
        self.scores_gradient = (
            _zeros(self.scores, *self.scores.shape) if scores_wanted and self.scores is not None else None
        )

    def run(self, kind: int, fields: Callable[[int], Sequence[int]]) -> None:
        """`fields` gives a thread's arguments after those of the chart."""
        library, spans, backward = kernel().library, self.plan.spans, self.gradient is not None
        assert library
        cells, scores = (
            (spans, padded(self.symbols)),
            (self.plan.score_rows, 0 if self.scores is None else self.scores.shape[1]),
        )
        chart = [self.parents, self.symbols, self.address(self.cells, *cells), self.address(self.exponents, spans)]
        chart += [self.address(self.factors, spans, 2), scores[1], self.address(self.scores, *scores)]
        chart += [self.address(self.gradient, *cells), self.address(self.scores_gradient, *scores)]
        wide = {torch.float32: False, torch.float64: True}[self.cells.dtype]

        def call(groups: np.ndarray, arguments: Any, cancelled: int) -> bool:
            work = structure(len(groups), address(groups, np.int32, len(groups)), cancelled)
            return library.torchgram_pass(kind, wide, backward, self.plan.structure, work, arguments)

        calls = [partial(call, groups, structure(*chart, *fields(thread))) for thread, groups in enumerate(self.shares)]
        run_in_threads(calls, long=self.work > PATIENT_WORK)

    def end_backward(self) -> tuple[Tensor, Tensor | None]:
        """The gradients of the cells and of the span scores. The chart lets go of them."""
        assert self.gradient is not None
        gradients, self.gradient, self.scores_gradient = (self.gradient, self.scores_gradient), None, None
        return gradients


def _allocated(allocate: Callable[[int, np.dtype], np.ndarray], like: Tensor, *shape: int) -> Tensor:
    """NumPy asks the system for large pages, which makes new memory much faster to write than torch's is."""
    size, dtype = math.prod(shape), np.dtype(np.float32 if like.dtype == torch.float32 else np.float64)
    memory = allocate(size + PANEL, dtype)
    # Starting on a cache line keeps each vector within one line.
    start = -memory.ctypes.data % 64 // dtype.itemsize
    return torch.from_numpy(memory[start : start + size]).view(shape)


#: NumPy's zeros also cost nothing until they are written, which the kernel's threads do in parallel.
_empty, _zeros = partial(_allocated, np.empty), partial(_allocated, np.zeros)


class DensePass(torch.autograd.Function):
    """See dense.hpp. `given` are the cells of the spans numbered `given_spans`: the leaves, or with edges the pairs."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: CheckedPlan,
        wanted: Int[Tensor, " wanted"],
        semiring: Semiring,
        sizes: tuple[int, int],
        given_spans: Int[Tensor, " given"],
        given: Float[Tensor, "given cell"],
        rules: Float[Tensor, "#groups matrix"],
        edges: Float[Tensor, "2*(leaves+1) matrix"] | None,
        scores: Float[Tensor, "rows symbols"] | None,
    ) -> Cells:
        pairs = sizes[1] * padded(sizes[1])
        ctx.chart = chart = KernelChart(
            plan, semiring, sizes, rules, scores, plan.group_costs(pairs * padded(sizes[0]), 2 * pairs + 200)
        )
        ctx.given_spans, ctx.rules, ctx.edges = (
            given_spans,
            rules.contiguous(),
            None if edges is None else edges.contiguous(),
        )
        chart.put(given_spans, given)
        DensePass._run(ctx, [None] * len(chart.shares), None)
        return chart.read(wanted)

    @staticmethod
    def _run(ctx: Any, rules_gradients: Sequence[Tensor | None], edges_gradient: Tensor | None) -> None:
        chart, by_group = ctx.chart, len(ctx.rules) > 1
        edge = chart.symbols * padded(chart.parents)
        rules = chart.plan.groups if by_group else 1, edge * padded(chart.symbols) + chart.rescaled
        edges = 2 * (chart.plan.leaves + 1), edge + chart.rescaled

        def fields(thread: int) -> list[int]:
            inputs = chart.address(ctx.rules, *rules), chart.address(ctx.edges, *edges)
            gradients = chart.address(rules_gradients[thread], *rules), chart.address(edges_gradient, *edges)
            return [chart.plan.longest, by_group, *inputs, *gradients]

        chart.run(_DENSE_SUM if chart.rescaled else _DENSE_MAX, fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, wanted_gradient: Cells) -> tuple[Tensor | None, ...]:
        chart, (*_, rules_wanted, _, scores_wanted) = ctx.chart, ctx.needs_input_grad
        chart.begin_backward(wanted_gradient, scores_wanted)
        # Threads that share the rules each add to a gradient of their own.
        threads = len(chart.shares)
        own = [
            _zeros(ctx.rules, *ctx.rules.shape) for _ in range(rules_wanted * (threads if len(ctx.rules) == 1 else 1))
        ]
        edges_gradient = None if ctx.edges is None else _zeros(ctx.edges, *ctx.edges.shape)
        DensePass._run(ctx, own * (threads // len(own)) if own else [None] * threads, edges_gradient)
        cells_gradient, scores_gradient = chart.end_backward()
        given_gradient = torch.nn.functional.pad(
            cells_gradient[ctx.given_spans, : chart.symbols], (0, int(chart.rescaled))
        )
        return None, None, None, None, None, given_gradient, _total(own), edges_gradient, scores_gradient


def _total(parts: Sequence[Tensor | None]) -> Tensor | None:
    tensors = [part for part in parts if part is not None]
    return sum(tensors[1:], tensors[0]) if tensors else None


class LowRankPass(torch.autograd.Function):
    """See low_rank.hpp. The factors are the parent's, the two from phrases and the two from words."""

    @staticmethod
    def forward(
        ctx: Any,
        plan: CheckedPlan,
        wanted: Int[Tensor, " wanted"],
        sizes: tuple[int, int, int],
        words: Float[Tensor, "leaves+1 cell"],
        scores: Float[Tensor, "rows symbols"] | None,
        *factors: Float[Tensor, " matrix"] | None,
    ) -> Cells:
        parents, _, rank = ctx.sizes = sizes
        if factors[0] is None and parents != rank:
            raise RuntimeError("without the parent's factor, the kernel needs one term for each parent")
        ctx.chart = chart = KernelChart(
            plan, RESCALED, (parents, parents), words, scores, plan.group_costs(3 * parents * rank, 16 * rank)
        )
        ctx.words, ctx.factors = words.contiguous(), factors
        ctx.projections = [_empty(words, plan.spans, 2, size) for size in (padded(rank), 1, 1)]
        LowRankPass._run(ctx, None, [[None] * len(factors)] * len(chart.shares))
        return chart.read(wanted)

    @staticmethod
    def _run(ctx: Any, words_gradient: Tensor | None, factor_gradients: Sequence[Sequence[Tensor | None]]) -> None:
        chart, (parents, preterminals, rank) = ctx.chart, ctx.sizes
        words = chart.plan.leaves + 1, padded(preterminals) + 1
        shared = [rank, preterminals, chart.address(ctx.words, *words), chart.address(words_gradient, *words)]
        for array, size in zip(ctx.projections, (padded(rank), 1, 1), strict=True):
            shared.append(chart.address(array, chart.plan.spans, 2, size))
        sizes = [padded(symbols) * padded(rank) + 1 for symbols in (parents,) * 3 + (preterminals,) * 2]

        def fields(thread: int) -> list[int]:
            factors = zip(ctx.factors, factor_gradients[thread], sizes, strict=True)
            return shared + [chart.address(array, size) for *arrays, size in factors for array in arrays]

        chart.run(_LOW_RANK, fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, wanted_gradient: Cells) -> tuple[Tensor | None, ...]:
        chart, (_, _, _, _, scores_wanted, *wanted) = ctx.chart, ctx.needs_input_grad
        chart.begin_backward(wanted_gradient, scores_wanted)
        words_gradient = _zeros(ctx.words, *ctx.words.shape)
        own = [
            [_zeros(factor, len(factor)) if flag else None for factor, flag in zip(ctx.factors, wanted, strict=True)]
            for _ in chart.shares
        ]
        LowRankPass._run(ctx, words_gradient, own)
        return None, None, None, words_gradient, chart.end_backward()[1], *map(_total, zip(*own, strict=True))
