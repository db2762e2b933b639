"""Computing something from a forest as fast as its scores allow, and differentiating it as often as asked.

The fast passes rescale weights, which can underflow, and are differentiable once. What they lose is
redone more exactly, and a derivative that they cannot give is taken from the plain recursion.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from jaxtyping import Float, Shaped
from torch import Tensor

from torchgram.chart.distributions.forest import Forest
from torchgram.chart.semirings import LOG, RESCALED, Semiring

Precision = tuple[torch.dtype, Semiring]
#: Gives each sentence's log-partition and some value. The number is how often that value must be
#: differentiable; at 0 it may be so once, if that costs little.
Quantity = Callable[[Forest, Semiring, int], tuple[Float[Tensor, " batch"], Shaped[Tensor, "batch ..."]]]


@contextmanager
def recording(device: torch.device) -> Iterator[None]:
    """Autograd on and autocast off, whatever the caller's modes: even a best tree is a gradient."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast(device.type, enabled=False):
        yield


def widest(forest: Forest) -> torch.dtype:
    return torch.float32 if forest.example.device.type == "mps" else torch.float64


def precisions(forest: Forest) -> list[Precision]:
    """The ways to sum over this forest, fastest first, without those that might lose weight unnoticed."""
    dtypes = dict.fromkeys([widest(forest)] if forest.sparse() else [forest.example.dtype, widest(forest)])
    spread = forest.spread()
    roomy = [dtype for dtype in dtypes if spread < -math.log(torch.finfo(dtype).tiny)]
    return [*((dtype, RESCALED) for dtype in roomy), (widest(forest), LOG)]


def widened(ways: Sequence[Precision]) -> list[Precision]:
    return [way for way in ways if way[0] == ways[-1][0]]


def _run(quantity: Quantity, forest: Forest, precision: Precision, derivatives: int) -> tuple[Tensor, Tensor]:
    dtype, semiring = precision
    with recording(forest.example.device):
        log_partition, value = quantity(forest.map(lambda scores: scores.to(dtype)), semiring, derivatives)
        return log_partition, value.to(forest.example.dtype) if value.is_floating_point() else value


def _finite(tensor: Tensor) -> bool:
    return bool(tensor.detach().sum().isfinite())


class _Guarded(torch.autograd.Function):
    """A quantity at the first of some precisions, and which sentences came out sound."""

    @staticmethod
    def forward(
        ctx: Any, quantity: Quantity, forest: Forest, ways: Sequence[Precision], *scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.wanted = ctx.needs_input_grad[3:]
        inputs = [each.detach().requires_grad_(flag) for each, flag in zip(scores, ctx.wanted, strict=True)]
        log_partition, value = _run(quantity, forest.with_scores(inputs), ways[0], 0)
        # The forest holds the scores, where `save_for_backward` would free them after one backward pass.
        ctx.quantity, ctx.forest, ctx.ways = quantity, forest, ways
        ctx.kept = (inputs, value) if value.requires_grad else None
        sound = log_partition.isfinite() & value.reshape(len(value), -1).sum(1).isfinite()
        return value.detach(), sound

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        kept, ctx.kept = None if again else ctx.kept, None
        # Second derivatives square the weights' range, and are out of our hands when they overflow.
        for precision in widened(ctx.ways) if again else ctx.ways:
            with recording(gradients[0].device):
                if kept:
                    (inputs, value), kept = kept, None
                else:
                    # Views, so that a score computed from another passes no gradient to it here.
                    inputs = [each.view_as(each) for each in ctx.forest.scores.values()]
                    _, value = _run(ctx.quantity, ctx.forest.with_scores(inputs), precision, 1 + again)
                if not value.requires_grad:
                    # No tree used these scores, as with the rules in a batch of single words.
                    value = value + sum(each.flatten()[:0].sum() for each in inputs)
                wanted = [each for each, flag in zip(inputs, ctx.wanted, strict=True) if flag]
                found = torch.autograd.grad(value, wanted, gradients[0], create_graph=again, materialize_grads=True)
            if all(map(_finite, found)) or not _finite(gradients[0]):
                break
        remaining = iter(found)
        return None, None, None, *(next(remaining) if flag else None for flag in ctx.wanted)


def compute(quantity: Quantity, forest: Forest, ways: Sequence[Precision]) -> Shaped[Tensor, "batch ..."]:
    """Each sentence's value, from the first precision that finds it a tree and does not overflow."""
    with recording(forest.example.device):
        value, sound = _Guarded.apply(quantity, forest, ways, *forest.scores.values())
        if len(ways) > 1 and len(lost := (~sound).nonzero()[:, 0]):
            return value.index_put((lost,), compute(quantity, forest.select(lost.tolist()), ways[1:]))
    return value
