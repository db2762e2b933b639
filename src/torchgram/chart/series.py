"""Infinite sums over a grammar's cycles: geometric series of matrices, and least solutions of polynomial equations.

The weights here are ordinary ones, not logs. Sparse matrices are SciPy's, so they are solved on the CPU in float64.
"""

# SciPy loads a subpackage when it is first named. Most commands need none, so annotations must not name one.
from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgram.errors import TorchgramError

Jacobian = Callable[[Tensor], "scipy.sparse.csr_array"]
#: Newton's method gains at least a bit an iteration, and a series doubles its number of terms.
_ITERATIONS = 100
#: The most steps of plain iteration, which are cheap beside one of Newton's method.
_PLAIN_STEPS = 1000
_DIVERGES = "the weights of the grammar's derivations sum to infinity; make each symbol's probabilities sum to 1"


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def sparse_matrix(weights: Tensor, rows: Tensor, columns: Tensor, size: int) -> scipy.sparse.csr_array:
    """Repeated entries are added."""
    return scipy.sparse.csr_array((as_array(weights), (rows.cpu().numpy(), columns.cpu().numpy())), (size, size))


class Series:
    """I + M + M² + ..., kept as the triangular factors of I - M.

    Each strongly connected component comes before those that it leads to, so only its own cycles fill the factors in.
    Nothing is pivoted, so no terms cancel: a weight of zero stays exactly zero, and a tiny one keeps its digits.
    """

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        matrix.eliminate_zeros()
        self.matrix = matrix
        size, (_, components) = matrix.shape[0], scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        fill = np.diff(matrix.indptr).astype(np.int64) * np.bincount(matrix.indices, minlength=size)
        # SciPy numbers the components from the leaves up. Only the speed depends on that.
        self.order = np.lexsort((fill, -components))
        self.places = self.order.argsort()
        system = scipy.sparse.csc_array(scipy.sparse.eye_array(size) - matrix[self.order][:, self.order])
        try:
            self.factors: Any = scipy.sparse.linalg.splu(
                system, "NATURAL", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise TorchgramError(_DIVERGES) from None

    def __reduce__(self) -> tuple[Any, ...]:
        """SciPy's factors cannot be copied, so a copy finds them again."""
        return Series, (self.matrix,)

    def solve(self, vectors: Float[np.ndarray, "*batch size"], as_rows: bool) -> Float[np.ndarray, "*batch size"]:
        """The series times each vector, or `as_rows` each vector times the series."""
        solved = self.factors.solve(vectors[..., self.order].T, "T" if as_rows else "N")
        return solved.T[..., self.places]

    def apply(self, vectors: Float[Tensor, "*batch size"], as_rows: bool) -> Float[Tensor, "*batch size"]:
        """`solve` for tensors."""
        return torch.from_numpy(self.solve(as_array(vectors), as_rows)).to(vectors)

    def substitutions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Targets, sources and weights such that x[target] += weight · x[source], in turn, is `apply` to a row."""
        upper, lower = (
            scipy.sparse.csr_array(self.factors.U),
            scipy.sparse.csr_array(scipy.sparse.tril(self.factors.L, -1)).tocoo(),
        )
        # Each row of U then begins with its diagonal, by which x is divided before the rest of the row uses it.
        upper.sort_indices()
        first, symbols = upper.tocoo(), self.order[self.factors.perm_c.argsort()]
        weights = np.concatenate([-first.data, -lower.data[::-1]])
        weights[upper.indptr[:-1]] = 1 / upper.diagonal() - 1
        targets, sources = np.concatenate([first.col, lower.col[::-1]]), np.concatenate([first.row, lower.row[::-1]])
        return symbols[targets[weights != 0]], symbols[sources[weights != 0]], weights[weights != 0]


class SparseSeries(torch.autograd.Function):
    """vectors · (I + M + M² + ...), with a gradient by M's entries too, which are `weights`."""

    @staticmethod
    def forward(
        ctx: Any, vectors: Float[Tensor, "batch size"], weights: Tensor, rows: Tensor, columns: Tensor, series: Series
    ) -> Float[Tensor, "batch size"]:
        sums = series.apply(vectors, as_rows=True)
        ctx.series = series
        ctx.save_for_backward(sums, rows, columns)
        return sums

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        sums, rows, columns = ctx.saved_tensors
        below = ctx.series.apply(gradient, as_rows=False)
        return below, (sums[:, rows] * below[:, columns]).sum(0), None, None, None


def dense_series(matrix: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows columns"]:
    """M + M² + ..., where M is `matrix` above rows of zeros. Squaring only adds, so zeros stay exactly zero."""
    total, power = matrix, matrix[:, : len(matrix)]
    for _ in range(_ITERATIONS):
        if power.detach().sum() <= torch.finfo(power.dtype).tiny ** 0.25:
            return total
        total, power = total + power @ total, power @ power
    raise TorchgramError(_DIVERGES)


class _Implicit(torch.autograd.Function):
    """Gives a solution of x = f(x) the gradient of the implicit function theorem, by way of f(x)."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, series: Callable[[], Series]) -> Tensor:
        ctx.series = series
        return image.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.series().apply(gradient, as_rows=True), None


@torch.no_grad()
def _linearized(jacobian: Jacobian, point: Tensor) -> Series:
    # A symbol with no finite derivation is left out, since it may lie on a cycle of weight 1.
    return Series(jacobian(point) @ scipy.sparse.diags_array((as_array(point) > 0).astype(float)))


@torch.no_grad()
def _climb(polynomial: Callable[[Tensor], Tensor], jacobian: Jacobian, point: Tensor) -> Tensor:
    tolerance, newton_steps = 64 * torch.finfo(point.dtype).eps, 0
    for step in itertools.count():
        image = polynomial(point)
        if not image.isfinite().all() or newton_steps > _ITERATIONS:
            break
        if ((image - point).abs() <= tolerance * image).all():
            return image
        if step < min(len(point) // 2, _PLAIN_STEPS) or ((image > 0) & (point == 0)).any():
            point = image
            continue
        change = _linearized(jacobian, point).apply(image - point, as_rows=False)
        # If there is a solution, every step rises towards it.
        if (change < -(tolerance**0.25) * point).any():
            break
        point, newton_steps = point + change, newton_steps + 1
    raise TorchgramError(_DIVERGES)


def least_solution(polynomial: Callable[[Tensor], Tensor], jacobian: Jacobian, zeros: Tensor) -> Tensor:
    """The least x for which x = polynomial(x), by Newton's method (Etessami and Yannakakis 2009).

    If the polynomial applies a grammar's rules once, x is the total weight of each symbol's finite derivations.
    """
    solution = _climb(polynomial, jacobian, zeros)
    return _Implicit.apply(polynomial(solution), lambda: _linearized(jacobian, solution))


class Polynomial(NamedTuple):
    """Term t adds weights[t] · x[left[t]] · x[right[t]] to entry parent[t]. The index -1 stands for a factor of 1."""

    parent: Int[Tensor, " terms"]
    left: Int[Tensor, " terms"]
    right: Int[Tensor, " terms"]
    weights: Float[Tensor, " terms"]

    def __call__(self, point: Float[Tensor, " size"]) -> Float[Tensor, " size"]:
        padded = torch.cat([point, point.new_ones(1)])
        return torch.zeros_like(point).index_add(0, self.parent, self.weights * padded[self.left] * padded[self.right])

    def jacobian(self, point: Float[Tensor, " size"]) -> scipy.sparse.csr_array:
        padded = torch.cat([point, point.new_ones(1)])
        varied, others = torch.cat([self.left, self.right]), torch.cat([self.right, self.left])
        slopes, real = self.weights.repeat(2) * padded[others], varied >= 0
        return sparse_matrix(slopes[real], self.parent.repeat(2)[real], varied[real], len(point))

    def solve(self, size: int) -> Float[Tensor, " size"]:
        return least_solution(self.__call__, self.jacobian, self.weights.new_zeros(size))
