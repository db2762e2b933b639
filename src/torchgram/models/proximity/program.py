"""The linear program that reconciles a string's category proximities."""

import numpy as np
from jaxtyping import Float, Int

from torchgram.errors import TorchgramError

#: Proximities of frequent strings differ by less than the solver's usual tolerance. So they are
#: magnified, and the tolerance is the smallest that HiGHS takes.
_MAGNIFICATION = 1024
_OPTIONS = {"presolve": False, "dual_feasibility_tolerance": 1e-10}


def substrings(length: int) -> tuple[Int[np.ndarray, " strings"], Int[np.ndarray, " strings"]]:
    """The first and last positions of the substrings of two or more categories, shortest first, but for the whole."""
    first, last = np.triu_indices(length, 1)
    order = np.argsort(last - first, kind="stable")[:-1]
    return first[order], last[order]


def category_proximities(frequencies: Int[np.ndarray, "*batch length length"]) -> Float[np.ndarray, "*batch strings"]:
    """For each of `substrings`, the whole string's frequency over its own. The smaller, the closer knit."""
    first, last = substrings(frequencies.shape[-1])
    return frequencies[..., 0, -1, None] / frequencies[..., first, last]


def cumulative_proximities(
    frequencies: Int[np.ndarray, "batch length length"], method: str = "highs-ds"
) -> Float[np.ndarray, "batch length"]:
    """Place the categories in order on a line from 0, so that each substring is about as long as its proximity.

    The places minimise the sum of the absolute errors. Of the optima, exactly one has every category as far
    right as any has. A reward of 1 / (2 length) for each place picks it, and is too small to pay for any error.

    The solver gets the dual, a flow with an arc for each substring, which has one constraint a category where
    the primal has one a substring. The places are its shadow prices. A batch is one program of separate blocks.
    """
    # SciPy's optimisers are slow to import, and exporting needs none.
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    batch, length, _ = frequencies.shape
    first, last = substrings(length)
    gaps = np.arange(length - 1)
    # A free arc back over each gap keeps the categories in order.
    costs = np.pad(category_proximities(frequencies), ((0, 0), (0, len(gaps))))
    bounds = np.repeat([(-1, 1), (0, np.inf)], [len(first), len(gaps)], axis=0)
    ends = np.block([[first, gaps + 1], [last, gaps]])
    nodes = ends[:, None] + length * np.arange(batch)[:, None]
    incidence = coo_array((np.repeat([-1.0, 1.0], costs.size), (nodes.ravel(), np.tile(np.arange(costs.size), 2))))
    # A string's first category stays at 0, so it has no constraint.
    movable = np.flatnonzero(np.arange(batch * length) % length)
    result = linprog(  # type: ignore[call-overload]
        _MAGNIFICATION * costs.ravel(),
        A_eq=incidence.tocsr()[movable],
        b_eq=np.full(len(movable), 1 / (2 * length)),
        bounds=np.tile(bounds, (batch, 1)),
        method=method,
        options=_OPTIONS,
    )
    if not result.success:
        raise TorchgramError(f"the linear program for a string of {length} categories failed: {result.message}")
    return np.pad(result.eqlin.marginals.reshape(batch, -1) / _MAGNIFICATION, ((0, 0), (1, 0)))
