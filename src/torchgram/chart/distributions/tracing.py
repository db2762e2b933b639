"""Semirings whose gradient marks several trees at once, and reading those trees off.

The gradient of a weight is a whole number, whose bit t says that tree t uses the weight. In log space a
product hands its gradient to both factors and a sum hands each bit to one term, so the bits stay intact.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchgram.chart.semirings import LOG, RESCALED, Cells, KBest, Semiring, TorchStruct


def _set_bits(marks: Tensor) -> tuple[tuple[Tensor, ...], Int[Tensor, " set"]]:
    """For each bit that is set, the index of its number and its place in it."""
    marked = marks.nonzero()
    places = torch.arange(_capacity(marks.dtype), device=marks.device)
    number, place = (marks[marked.unbind(1)].long()[:, None] >> places & 1).nonzero().unbind(1)
    return marked[number].unbind(1), place


def _capacity(dtype: torch.dtype) -> int:
    return round(-math.log2(torch.finfo(dtype).eps))


def trace(
    values: Callable[[slice], Float[Tensor, "batch trees"]], count: int, probe: Float[Tensor, "batch *sites choices"]
) -> Int[Tensor, "batch count *sites"]:
    """The trees behind `count` values of each sentence, which `values` gives a slice at a time."""
    trees = torch.full((len(probe), count, *probe.shape[1:-1]), -1, device=probe.device)
    for first in range(0, count, _capacity(probe.dtype)):
        some = values(slice(first, min(count, first + _capacity(probe.dtype))))
        bits = (1 << torch.arange(some.shape[1], device=probe.device)).to(probe.dtype)
        (marks,) = torch.autograd.grad(some, probe, bits.expand_as(some), retain_graph=True)
        (sentence, *site, choice), place = _set_bits(marks)
        trees[(sentence, first + place, *site)] = choice
    return trees


class _Draw(torch.autograd.Function):
    """Passes on sums of left[i, term] · right[j, term]. Backwards, each tree that uses one draws its term."""

    @staticmethod
    def forward(
        ctx: Any,
        sums: Float[Tensor, "... i j"],
        left: Float[Tensor, "... i terms"],
        right: Float[Tensor, "... j terms"],
        generator: torch.Generator | None,
    ) -> Tensor:
        ctx.save_for_backward(left, right)
        ctx.generator = generator
        return sums.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (marks,) = gradients
        sides = [side.expand(*marks.shape[:-2], -1, -1) for side in ctx.saved_tensors]
        (*outer, i, j), place = _set_bits(marks)
        rows = (*outer, i), (*outer, j)
        shares = (sides[0][rows[0]] + sides[1][rows[1]]).softmax(-1)
        term = torch.multinomial(shares, 1, True, generator=ctx.generator)[:, 0]
        bits = (1 << place).to(marks.dtype)
        left, right = (
            side.new_zeros(side.shape).index_put_((*row, term), bits, accumulate=True) if wanted else None
            for side, row, wanted in zip(sides, rows, ctx.needs_input_grad[1:3], strict=True)
        )
        return None, left, right, None


class Sampling(TorchStruct):
    """The log-partition, whose gradient marks random trees. `summing` does the matrix products."""

    def __init__(self, summing: Semiring, generator: torch.Generator | None) -> None:
        super().__init__(LOG.base)
        self.rescaled, self.generator = summing is RESCALED, generator

    def _logs(self, cells: Cells) -> Cells:
        weights, exponent = RESCALED.split(cells)
        return (weights.log() + exponent * math.log(2)).clamp_min(self.ZERO)

    def _sum(self, values: Tensor) -> Tensor:
        sums = values.detach().logsumexp(-1)[..., None, None]
        return _Draw.apply(sums, values.unsqueeze(-2), values.new_zeros(1, values.shape[-1]), self.generator)[..., 0, 0]

    def pairs(self, left: Cells, right: Cells) -> Cells:
        if not self.rescaled:
            return super().pairs(left, right)
        sums = self._logs(RESCALED.pairs(RESCALED.lift(left.detach()), RESCALED.lift(right.detach())))
        return _Draw.apply(sums.unflatten(-1, (left.shape[-1], -1)), left.mT, right.mT, self.generator).flatten(-2)

    def transform(self, cells: Cells, matrix: Cells) -> Cells:
        if not self.rescaled:
            return super().transform(cells, matrix)
        sums = self._logs(RESCALED.transform(RESCALED.lift(cells.detach()), RESCALED.lift(matrix.detach())))
        return _Draw.apply(sums, cells, matrix.unflatten(-1, (-1, cells.shape[-1])), self.generator)


class Ranking(KBest):
    """The k best derivations, trying only the products that can be among them."""

    def __init__(self, k: int, device: torch.device) -> None:
        super().__init__(k)
        self.footprint = k
        # A product of the i-th and j-th best factors in the t-th best term is no better than t·i·j - 1 others.
        ranks = [
            (term, i, j)
            for term in range(1, k + 1)
            for i in range(1, k // term + 1)
            for j in range(1, k // term // i + 1)
        ]
        self._ranks, self._terms = torch.tensor(ranks, device=device).T - 1, [term for term, _, _ in ranks]

    def _sum(self, values: Tensor) -> Tensor:
        # torch-struct's cannot take an empty tensor, which is what a mask may leave of a width.
        return values.movedim(0, -1).flatten(-2).topk(self.components).values.movedim(-1, 0)

    def _best(self, left: Float[Tensor, "k ... terms"], right: Float[Tensor, "k ... terms"]) -> Float[Tensor, "k ..."]:
        """The best of the products left[term] · right[term]."""
        terms = min(self.components, left.shape[-1])
        leaders = (left[0].detach() + right[0].detach()).topk(terms).indices
        term, *ranks = self._ranks[:, : sum(each <= terms for each in self._terms)]
        factors = []
        for side, rank in zip((left, right), ranks, strict=True):
            # Indexing, since the gradient of a gather would be as large as all the products.
            axes = [torch.arange(size, device=side.device) for size in side.shape[1:-1]]
            outer = [axis.unsqueeze(-1) for axis in torch.meshgrid(axes, indexing="ij")]
            factors.append(side[(rank, *outer, leaders[..., term])])
        return (factors[0] + factors[1]).topk(self.components).values.movedim(-1, 0)

    def pairs(self, left: Cells, right: Cells) -> Cells:
        best = self._best(self._open(left).mT.unsqueeze(-2), self._open(right).mT.unsqueeze(-3))
        return self._close(best.flatten(-2))

    def transform(self, cells: Cells, matrix: Cells) -> Cells:
        values = self._open(cells).unsqueeze(-2)
        return self._close(self._best(values, self._open(matrix).unflatten(-1, (1, -1, values.shape[-1]))))
