"""A matrix product in the max semiring, whose backward pass visits only the outputs that have a gradient."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

#: Floats in the sums that are formed at once, where one output's are fewer. They should stay in cache.
_SUMS = 1 << 18


class MaxProduct(torch.autograd.Function):
    """A best tree uses one of a span's parents, so finding every parent's best rule would be wasted."""

    @staticmethod
    def forward(
        ctx: Any, cells: Float[Tensor, "groups rows inputs"], matrix: Float[Tensor, "groups outputs inputs"]
    ) -> Float[Tensor, "groups rows outputs"]:
        ctx.save_for_backward(cells, matrix)
        parts = matrix.unsqueeze(1).split(max(1, _SUMS // max(1, cells.numel())), 2)
        return torch.cat([(cells.unsqueeze(2) + part).amax(-1) for part in parts], -1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (cells, matrix), (gradient,) = ctx.saved_tensors, gradients
        group, row, output = used = gradient.nonzero(as_tuple=True)
        best = (cells[group, row] + matrix[group, output]).argmax(-1)
        return tuple(
            torch.zeros_like(like).index_put((group, place, best), gradient[used], accumulate=True) if wanted else None
            for like, place, wanted in zip((cells, matrix), (row, output), ctx.needs_input_grad, strict=True)
        )
