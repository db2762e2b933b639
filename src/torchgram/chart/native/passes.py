"""What the kernels' autograd functions share. Each fills a chart, and gives the cells of the `wanted` spans.

They take and give cells of the RESCALED or the MAX semiring. Every axis of symbols or terms in a matrix is padded to
a multiple of `PANEL`. The lists of addresses follow the structures in the C++ headers, field by field.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import cycle

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchgram.chart.batching import affordable_threads
from torchgram.chart.native.calls import address, run_in_threads, structure
from torchgram.chart.native.library import kernel
from torchgram.chart.native.planning import CheckedPlan, deal
from torchgram.chart.semirings import RESCALED, Cells, Semiring

PANEL = 16
DENSE_SUM, DENSE_MAX, LOW_RANK, SPARSE_SUM, SPARSE_MAX = range(5)
#: In multiplications: the least work that repays starting a thread, and the most that Ctrl-C may have to wait for.
_THREAD_WORK, PATIENT_WORK = 5e6, 2e9


def padded(size: int) -> int:
    return -(-size // PANEL) * PANEL


def pad_to_panels(scores: Tensor, axes: int) -> Tensor:
    """Log-weights with their last axes padded to whole panels."""
    padding = [amount for size in reversed(scores.shape[-axes:]) for amount in (0, -size % PANEL)]
    return torch.nn.functional.pad(scores, padding, value=-math.inf) if any(padding) else scores


def kernel_takes(scores: Tensor) -> bool:
    return scores.is_cpu and scores.dtype in (torch.float32, torch.float64) and kernel().library is not None


def count_threads(work: float, thread_bytes: int) -> int:
    """As many as torch may use, if the work repays them and the memory allows them."""
    return max(1, min(torch.get_num_threads(), int(work / _THREAD_WORK), affordable_threads(thread_bytes)))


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
        thread_floats: int,
    ) -> None:
        """`costs` is each group's work, and `thread_floats` the working memory that each thread needs."""
        self.plan, self.rescaled, (self.parents, self.symbols) = plan, semiring is RESCALED, sizes
        self.scores = None if scores is None else scores.contiguous()
        if self.parents > self.symbols or (scores is not None and 1 != scores.shape[1] < self.parents):
            raise RuntimeError("the kernel needs a place in a cell, and a span score, for each parent")
        self.cells = empty_array(like, plan.spans, padded(self.symbols))
        self.exponents, self.factors = like.new_empty(plan.spans), like.new_empty(plan.spans, 2)
        self.zero = 0 if self.rescaled else -math.inf
        self.cells[: plan.leaves + 1], self.exponents[: plan.leaves + 1] = self.zero, RESCALED.EMPTY
        self.work = float(costs.sum())
        self.shares = deal(costs, count_threads(self.work, thread_floats * like.element_size()))
        self.gradient: Tensor | None = None
        self.scores_gradients: list[Tensor | None] = [None]

    def address(self, tensor: Tensor | None, *shape: int) -> int:
        return address(tensor, self.cells.dtype, *shape)

    def cell_size(self, weights: int) -> int:
        """The length of a cell of so many weights. A rescaled one ends with its exponent."""
        return weights + 1 if self.rescaled else weights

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

    def begin_backward(self, wanted_gradient: Cells, scores_wanted: bool, shared_scores: bool = False) -> None:
        """Where spans share their scores, threads would race to add to one gradient, so each has its own."""
        self.gradient = zero_array(self.cells, *self.cells.shape)
        self.gradient[:, : self.symbols].index_add_(0, self.wanted, wanted_gradient[:, : self.symbols])
        if scores_wanted and self.scores is not None:
            copies = len(self.shares) if shared_scores else 1
            self.scores_gradients = [zero_array(self.scores, *self.scores.shape) for _ in range(copies)]

    def run(self, kind: int, fields: Callable[[int], Sequence[int]]) -> None:
        """`fields` gives a thread's arguments after those of the chart."""
        spans, cells = self.plan.spans, (self.plan.spans, padded(self.symbols))
        scores = self.plan.score_rows, 0 if self.scores is None else self.scores.shape[1]
        chart = [self.parents, self.symbols, self.address(self.cells, *cells), self.address(self.exponents, spans)]
        chart += [self.address(self.factors, spans, 2), scores[1], self.address(self.scores, *scores)]
        chart.append(self.address(self.gradient, *cells))
        by_thread = [
            [*chart, self.address(scores_gradient, *scores), *fields(thread)]
            for thread, scores_gradient in zip(range(len(self.shares)), cycle(self.scores_gradients))
        ]
        run_pass(kind, self.cells.dtype, self.gradient is not None, self.plan, self.shares, by_thread, self.work)

    def end_backward(self) -> tuple[Tensor, Tensor | None]:
        """The gradients of the cells and of the span scores. The chart lets go of them."""
        assert self.gradient is not None
        gradients = self.gradient, add_up(self.scores_gradients)
        self.gradient, self.scores_gradients = None, [None]
        return gradients


def run_pass(
    kind: int,
    dtype: torch.dtype,
    backward: bool,
    plan: CheckedPlan,
    shares: Sequence[np.ndarray],
    fields: Sequence[Sequence[int]],
    work: float,
) -> None:
    """Call a kernel in each thread, on that thread's share of the groups and with its fields as the arguments."""
    library, addresses, wide = kernel().library, plan.addresses(), {torch.float32: False, torch.float64: True}[dtype]
    assert library

    def call(groups: np.ndarray, arguments: Sequence[int], cancelled: int) -> bool:
        share = structure(len(groups), address(groups, np.int32, len(groups)), cancelled)
        return library.torchgram_pass(kind, wide, backward, addresses, share, structure(*arguments))

    run_in_threads([partial(call, *of_thread) for of_thread in zip(shares, fields, strict=True)], work > PATIENT_WORK)


def _allocated(allocate: Callable[[int, np.dtype], np.ndarray], like: Tensor, *shape: int) -> Tensor:
    """NumPy asks the system for large pages, which makes new memory much faster to write than torch's is."""
    size, dtype = math.prod(shape), np.dtype(np.float32 if like.dtype == torch.float32 else np.float64)
    memory = allocate(size + PANEL, dtype)
    # Starting on a cache line keeps each vector within one line.
    start = -memory.ctypes.data % 64 // dtype.itemsize
    return torch.from_numpy(memory[start : start + size]).view(shape)


#: NumPy's zeros also cost nothing until they are written, which the kernel's threads do in parallel.
empty_array, zero_array = partial(_allocated, np.empty), partial(_allocated, np.zeros)


def add_up(parts: Sequence[Tensor | None]) -> Tensor | None:
    """The sum of the threads' gradients, in the first one's memory; None if there are none."""
    tensors = [part for part in parts if part is not None]
    return reduce(Tensor.add_, tensors) if tensors else None
