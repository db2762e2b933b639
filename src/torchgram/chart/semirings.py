"""The semirings that every recursion runs over.

A semiring value is a tensor of *cells*. The last axis is one cell: a vector of weights, one a symbol,
in a layout that only the semiring knows. All other axes may be indexed, stacked and broadcast freely.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
import torch_struct
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.max_product import MaxProduct

Cells = Float[Tensor, "... cell"]


class Semiring(ABC):
    #: The floats that one product of two weights takes; it sizes blocks of work.
    footprint = 1

    @abstractmethod
    def lift(self, scores: Float[Tensor, "... symbols"]) -> Cells:
        """Cells from log-weights, which may be -inf."""

    @abstractmethod
    def lower(self, cells: Cells) -> Float[Tensor, "..."]:
        """The semiring's answer, from cells of one symbol."""

    @abstractmethod
    def times(self, left: Cells, right: Cells) -> Cells:
        """The product, symbol by symbol. A cell of one symbol multiplies all of the other's."""

    @abstractmethod
    def sum(self, cells: Cells, dim: int) -> Cells:
        """The sum over an axis other than the last."""

    @abstractmethod
    def total(self, cells: Cells) -> Cells:
        """The sum over symbols: cells of one symbol."""

    @abstractmethod
    def pairs(self, left: Float[Tensor, "... splits cell"], right: Float[Tensor, "... splits cell"]) -> Cells:
        """For each pair of symbols (b, c), the sum over splits of left[b] · right[c]."""

    @abstractmethod
    def transform(
        self, cells: Float[Tensor, "groups rows cell"], matrix: Float[Tensor, "groups matrix"]
    ) -> Float[Tensor, "groups rows outputs"]:
        """Multiply by a matrix, lifted as one cell from its flattened [outputs, inputs] scores."""

    @abstractmethod
    def select(self, cells: Cells, symbols: Int[Tensor, " chosen"]) -> Cells:
        """Cells of the chosen symbols."""

    @abstractmethod
    def widen(self, cells: Cells, symbols: int) -> Cells:
        """Cells padded with zero weights to this many symbols."""

    @abstractmethod
    def collect(self, cells: Cells, groups: Int[Tensor, " symbols"], size: int) -> Cells:
        """Cells of `size` symbols, each the sum of the symbols that `groups` assigns to it."""

    def dot(self, left: Cells, right: Cells, dim: int = -2) -> Cells:
        return self.sum(self.times(left, right), dim)

    def outputs_at_once(self, outputs: int, device: torch.device) -> int:
        """For how many of a matrix's outputs `transform` holds all the products together."""
        return outputs


class Rescaled(Semiring):
    """Ordinary sums and products, so that the work is matrix multiplication.

    A cell is its weights, scaled to a maximum near 1, then the exponent of the power of two taken out.
    Powers of two make the rescaling exact, and a constant for autograd. `lower` gives the log-weight.
    A weight more than the dtype's range below its cell's largest is lost; `LOG` has no such limit.
    """

    #: The exponent of an all-zero cell: finite, so that differences of exponents are never NaN.
    EMPTY = -1e30

    @staticmethod
    def split(cells: Cells) -> tuple[Float[Tensor, "... symbols"], Float[Tensor, "... 1"]]:
        return cells[..., :-1], cells[..., -1:].detach()

    @classmethod
    def rescaling(
        cls, weights: Float[Tensor, "... symbols"], exponent: Float[Tensor, "... 1"]
    ) -> tuple[Float[Tensor, "... 1"], Float[Tensor, "... 1"]]:
        """The factor that brings each cell's maximum near 1, and its exponent afterwards."""
        largest = weights.detach().amax(-1, keepdim=True)
        shift = largest.clamp_min(torch.finfo(largest.dtype).tiny).log2().ceil()
        empty = largest == 0
        return torch.exp2(-shift).masked_fill(empty, 0), (exponent + shift).masked_fill(empty, cls.EMPTY)

    def pack(self, weights: Float[Tensor, "... symbols"], exponent: Float[Tensor, "... 1"]) -> Cells:
        factor, exponent = self.rescaling(weights, exponent)
        return torch.cat([weights * factor, exponent], -1)

    def lift(self, scores: Tensor) -> Cells:
        largest = scores.detach().amax(-1, keepdim=True)
        empty = largest == -math.inf
        exponent = (largest / math.log(2)).ceil().masked_fill(empty, 0)
        return torch.cat([(scores - exponent * math.log(2)).exp(), exponent.masked_fill(empty, self.EMPTY)], -1)

    def lower(self, cells: Cells) -> Tensor:
        weight, exponent = self.split(cells)
        empty = weight == 0
        return (weight.masked_fill(empty, 1).log() + exponent * math.log(2)).masked_fill(empty, -math.inf)[..., 0]

    def times(self, left: Cells, right: Cells) -> Cells:
        (left, left_exponent), (right, right_exponent) = self.split(left), self.split(right)
        return self.pack(left * right, left_exponent + right_exponent)

    def sum(self, cells: Cells, dim: int) -> Cells:
        weights, exponent = self.split(cells)
        top = exponent.amax(dim, keepdim=True)
        return self.pack((weights * torch.exp2(exponent - top)).sum(dim), top.squeeze(dim))

    def total(self, cells: Cells) -> Cells:
        weights, exponent = self.split(cells)
        return self.pack(weights.sum(-1, keepdim=True), exponent)

    def align(self, left: Cells, right: Cells, dim: int) -> tuple[Tensor, Tensor, Tensor]:
        """The two sides' weights, such that all their products along `dim` share the exponent returned."""
        (left, left_exponent), (right, right_exponent) = self.split(left), self.split(right)
        exponent = left_exponent + right_exponent
        top = exponent.amax(dim, keepdim=True)
        return left * torch.exp2(exponent - top), right, top.squeeze(dim)

    def dot(self, left: Cells, right: Cells, dim: int = -2) -> Cells:
        left, right, exponent = self.align(left, right, dim)
        return self.pack((left * right).sum(dim), exponent)

    def pairs(self, left: Cells, right: Cells) -> Cells:
        left, right, exponent = self.align(left, right, -2)
        return torch.cat([(left.mT @ right).flatten(-2), exponent], -1)

    def transform(self, cells: Cells, matrix: Cells) -> Cells:
        (weights, exponent), (matrix, matrix_exponent) = self.split(cells), self.split(matrix)
        product = weights @ matrix.unflatten(-1, (-1, weights.shape[-1])).mT
        return self.pack(product, exponent + matrix_exponent.unsqueeze(-2))

    def select(self, cells: Cells, symbols: Tensor) -> Cells:
        weights, exponent = self.split(cells)
        return self.pack(weights[..., symbols], exponent)

    def widen(self, cells: Cells, symbols: int) -> Cells:
        weights, exponent = self.split(cells)
        missing = symbols - weights.shape[-1]
        return torch.cat([pad(weights, (0, missing)), exponent], -1) if missing else cells

    def collect(self, cells: Cells, groups: Tensor, size: int) -> Cells:
        weights, exponent = self.split(cells)
        return self.pack(weights.new_zeros(*weights.shape[:-1], size).index_add(-1, groups, weights), exponent)


class TorchStruct(Semiring):
    """One of torch-struct's log-space semirings, made safe for -inf. `lower` gives the first component."""

    #: Stands for log 0, since -inf gives NaN gradients. Anything below `DEAD` is read as log 0.
    ZERO, DEAD = -1e9, -1e8

    def __init__(self, base: Any) -> None:
        self.base = base
        self.components = base.size()
        self.footprint = self.components**2

    def _open(self, cells: Cells, rank: int = 0) -> Float[Tensor, "components ... symbols"]:
        # torch-struct keeps components first, so operands must have one rank before they can broadcast.
        cells = cells[(None,) * (rank - cells.dim())]
        return cells.unflatten(-1, (self.components, -1)).movedim(-2, 0)

    @staticmethod
    def _close(values: Float[Tensor, "components ... symbols"]) -> Cells:
        return values.movedim(0, -2).flatten(-2)

    def _sum(self, values: Float[Tensor, "components ... terms"]) -> Float[Tensor, "components ..."]:
        return self.base.sum(values)

    def lift(self, scores: Tensor) -> Cells:
        return self._close(self.base.convert(scores.clamp_min(self.ZERO)))

    def lower(self, cells: Cells) -> Tensor:
        return cells[..., 0].masked_fill(cells[..., 0] < self.DEAD, -math.inf)

    def times(self, left: Cells, right: Cells) -> Cells:
        rank = max(left.dim(), right.dim())
        return self._close(self.base.mul(self._open(left, rank), self._open(right, rank)))

    def sum(self, cells: Cells, dim: int) -> Cells:
        return self._close(self._sum(self._open(cells).movedim(dim % cells.dim() + 1, -1)))

    def total(self, cells: Cells) -> Cells:
        return self._close(self._sum(self._open(cells)).unsqueeze(-1))

    def pairs(self, left: Cells, right: Cells) -> Cells:
        products = self.base.mul(self._open(left).unsqueeze(-1), self._open(right).unsqueeze(-2))
        return self._close(self._sum(products.flatten(-2).mT))

    def transform(self, cells: Cells, matrix: Cells) -> Cells:
        values = self._open(cells).unsqueeze(-2)
        weights = self._open(matrix).unflatten(-1, (1, -1, values.shape[-1]))
        return self._close(self._sum(self.base.mul(values, weights)))

    def select(self, cells: Cells, symbols: Tensor) -> Cells:
        return self._close(self._open(cells)[..., symbols])

    def widen(self, cells: Cells, symbols: int) -> Cells:
        missing = symbols - cells.shape[-1] // self.components
        if not missing:
            return cells
        zeros = self.lift(cells.new_full((*cells.shape[:-1], missing), -math.inf))
        return self._close(torch.cat([self._open(cells), self._open(zeros)], -1))

    def collect(self, cells: Cells, groups: Tensor, size: int) -> Cells:
        # These semirings only sum along an axis, so lay the groups out as rows padded with a zero weight.
        order = groups.argsort(stable=True)
        place = torch.arange(len(groups), device=groups.device) - torch.searchsorted(groups[order], groups[order])
        members = groups.new_full((size, int(place.max()) + 1), len(groups))
        members[groups[order], place] = order
        return self._close(self._sum(self._open(self.widen(cells, len(groups) + 1))[..., members]))


def log_sum(scores: Tensor, dim: int) -> Tensor:
    """`logsumexp` whose gradient is 0, not NaN, where every score is -inf."""
    empty = (scores == -math.inf).all(dim, keepdim=True)
    return scores.masked_fill(empty, 0).logsumexp(dim).masked_fill(empty.squeeze(dim), -math.inf)


def group_max(scores: Float[Tensor, "... items"], groups: Int[Tensor, " items"], size: int, floor: float) -> Tensor:
    """The largest score in each group, or `floor`; a constant for autograd."""
    floors = scores.new_full((*scores.shape[:-1], size), floor)
    return floors.scatter_reduce(-1, groups.expand_as(scores), scores.detach(), "amax")


class Log(TorchStruct):
    """Sums of weights in log space: slower than `RESCALED`, but nothing underflows."""

    def collect(self, cells: Cells, groups: Tensor, size: int) -> Cells:
        top = group_max(cells, groups, size, self.ZERO)
        sums = torch.zeros_like(top).index_add(-1, groups, (cells - top[..., groups]).exp())
        return top + sums.masked_fill(sums == 0, 1).log()


class Max(TorchStruct):
    """The best derivation's score. Its gradient marks that derivation."""

    def _sum(self, values: Tensor) -> Tensor:
        # `amax` is several times faster, but its gradient would split between tied derivations.
        return super()._sum(values) if values.requires_grad else values.amax(-1)

    def pairs(self, left: Cells, right: Cells) -> Cells:
        return self._sum((left.unsqueeze(-1) + right.unsqueeze(-2)).flatten(-2).mT)

    def transform(self, cells: Cells, matrix: Cells) -> Cells:
        # Elsewhere, finding the outputs that have a gradient would make the host wait for the device.
        if not cells.is_cpu or len(cells) != len(matrix):
            return super().transform(cells, matrix)
        return MaxProduct.apply(cells, matrix.unflatten(-1, (-1, cells.shape[-1])))

    def outputs_at_once(self, outputs: int, device: torch.device) -> int:
        # `MaxProduct` forms a large block's sums an output or two at a time.
        return 2 if device.type == "cpu" else outputs

    def collect(self, cells: Cells, groups: Tensor, size: int) -> Cells:
        top = group_max(cells, groups, size, self.ZERO)
        if not cells.requires_grad:
            return top
        items = torch.arange(len(groups), device=groups.device)
        winner = group_max(items.where(cells == top[..., groups], -1), groups, size, -1)
        return cells.gather(-1, winner.clamp_min(0)).masked_fill(winner < 0, self.ZERO)


class KBest(TorchStruct):
    """The scores of the k best derivations, on a last axis; -inf where there are fewer."""

    def __init__(self, k: int) -> None:
        super().__init__(torch_struct.KMaxSemiring(k))

    def lift(self, scores: Tensor) -> Cells:
        runners_up = (self.components - 1) * scores.shape[-1]
        return pad(scores.clamp_min(self.ZERO), (0, runners_up), value=self.ZERO)

    def lower(self, cells: Cells) -> Tensor:
        return cells.masked_fill(cells < self.DEAD, -math.inf)


class Entropy(TorchStruct):
    """The entropy, in nats, of the distribution over derivations; 0 where there is none."""

    def _sum(self, values: Tensor) -> Tensor:
        # Rounding makes the entropy of a zero weight grow without bound, and 0 · inf is NaN.
        score, entropy = super()._sum(values)
        return torch.stack([score, entropy.masked_fill(score < self.DEAD, 0)])

    def lower(self, cells: Cells) -> Tensor:
        return cells[..., 1]


class Counting(TorchStruct):
    """The number of derivations of non-zero weight."""

    def lift(self, scores: Tensor) -> Cells:
        return (scores > -math.inf).to(scores.dtype)

    def lower(self, cells: Cells) -> Tensor:
        return cells[..., 0]


RESCALED = Rescaled()
LOG = Log(torch_struct.LogSemiring)
MAX = Max(torch_struct.MaxSemiring)
ENTROPY = Entropy(torch_struct.EntropySemiring)
COUNTING = Counting(torch_struct.StdSemiring)
