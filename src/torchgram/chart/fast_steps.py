"""Faster and smaller ways to take one step of the inside pass. Tests hold each equal to the plain step.

Both work in blocks that stay in cache, keep nothing but their result, and redo in the backward pass what
it needs: touching fresh memory costs more than the arithmetic. Neither is differentiable twice.
"""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgram.chart.plan import Step
from torchgram.chart.rules import DenseRules, Rules
from torchgram.chart.semirings import RESCALED, Cells, Semiring
from torchgram.chart.storage import Chart, gather, new_handle, scatter

#: Floats in a block's largest temporary. A GPU prefers few large kernels to a warm cache.
_CPU_BLOCK, _GPU_BLOCK = 1 << 20, 1 << 25


def _blocks(step: Step, floats_per_span: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    groups, spans, _ = step.left.shape
    count = -(-groups * spans * floats_per_span // (_CPU_BLOCK if step.left.is_cpu else _GPU_BLOCK))
    size = -(-spans // count)
    for start in range(0, spans, size):
        block = slice(start, start + size)
        yield block, step.left[:, block], step.right[:, block]


def _children(buffer: Tensor, left_rows: Tensor, right_rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Left and right weights with the splits' scales folded into the left, those scales, and the exponent."""
    left, right = gather(buffer, left_rows), gather(buffer, right_rows)
    exponent = left[..., -1:] + right[..., -1:]
    top = exponent.amax(-2, keepdim=True)
    scale = exponent.sub_(top).exp2_()
    return left.mul_(scale)[..., :-1], right[..., :-1], scale, top.squeeze(-2)


def _pairs(left: Tensor, right: Tensor) -> Float[Tensor, "groups spans pairs"]:
    return (left.mT * right if left.shape[-2] == 1 else left.mT @ right).flatten(-2)


class _FusedStep(torch.autograd.Function):
    """Dense rules in the rescaled semiring: gather, pair, multiply by the rules and rescale."""

    @staticmethod
    def forward(ctx: Any, handle: Tensor, matrix: Tensor, buffer: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        symbols = buffer.shape[-1] - 1
        rules = matrix[:, :-1].unflatten(-1, (-1, symbols**2))
        ctx.floats = symbols * max(symbols, 2 * step.left.shape[-1])
        parents = buffer.new_empty(*step.left.shape[:2], rules.shape[1] + 1)
        weights, exponent = parents[..., :-1], parents[..., -1:]
        for block, left_rows, right_rows in _blocks(step, ctx.floats):
            left, right, _, exponent[:, block] = _children(buffer, left_rows, right_rows)
            weights[:, block] = _pairs(left, right) @ rules.mT
        ctx.factor, exponent[:] = RESCALED.rescaling(weights, exponent + matrix[:, None, -1:])
        weights.mul_(ctx.factor)
        ctx.rules, ctx.buffer, ctx.step = rules.detach(), buffer, step
        return new_handle(buffer), parents

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, parents_gradient: Tensor) -> tuple[Tensor | None, ...]:
        outer = parents_gradient[..., :-1] * ctx.factor
        symbols = gradient.shape[-1] - 1
        rules_gradient = torch.zeros_like(ctx.rules) if ctx.needs_input_grad[1] else None
        for block, left_rows, right_rows in _blocks(ctx.step, ctx.floats):
            left, right, scale, _ = _children(ctx.buffer, left_rows, right_rows)
            if rules_gradient is not None:
                rules_gradient.baddbmm_(outer[:, block].mT, _pairs(left, right))
            pairs_gradient = (outer[:, block] @ ctx.rules).unflatten(-1, (symbols, symbols))
            update = gradient.new_zeros(*left_rows.shape, symbols + 1)
            torch.mul(right @ pairs_gradient.mT, scale, out=update[..., :-1])
            scatter(gradient, left_rows, update)
            update[..., :-1] = left @ pairs_gradient
            scatter(gradient, right_rows, update)
        if rules_gradient is not None:
            rules_gradient = torch.nn.functional.pad(rules_gradient.flatten(1), (0, 1))
        return gradient, rules_gradient, None, None


class _RecomputedStep(torch.autograd.Function):
    """Any rules and semiring. Autograd differentiates the plain step, on the spans that have a gradient.

    For a best tree those are only the tree's own spans.
    """

    @staticmethod
    def forward(
        ctx: Any,
        handle: Tensor,
        buffer: Tensor,
        step: Step,
        semiring: Semiring,
        rules: Rules,
        *weights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.floats = rules.products(step.left.shape[-1]) * semiring.footprint
        ctx.buffer, ctx.step, ctx.semiring, ctx.rules = buffer, step, semiring, rules
        ctx.save_for_backward(*weights)
        parents = [
            rules.combine(semiring, gather(buffer, left), gather(buffer, right), *weights)
            for _, left, right in _blocks(step, ctx.floats)
        ]
        return new_handle(buffer), torch.cat(parents, 1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, parents_gradient: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[5:]
        weights = [each.detach().requires_grad_(flag) for each, flag in zip(ctx.saved_tensors, wanted, strict=True)]
        live = parents_gradient.ne(0).any(-1).any(0).nonzero()[:, 0]
        step = Step(ctx.step.left[:, live], ctx.step.right[:, live])
        for block, left_rows, right_rows in _blocks(step, ctx.floats) if len(live) else ():
            left, right = (gather(ctx.buffer, rows).requires_grad_() for rows in (left_rows, right_rows))
            with torch.enable_grad():
                parents = ctx.rules.combine(ctx.semiring, left, right, *weights)
            parents.backward(parents_gradient[:, live[block]])
            for rows, child in ((left_rows, left), (right_rows, right)):
                assert child.grad is not None
                scatter(gradient, rows, child.grad)
        return gradient, None, None, None, None, *(each.grad for each in weights)


def fast_step(chart: Chart, step: Step, semiring: Semiring, rules: Rules, weights: tuple[Cells, ...]) -> Cells:
    """What `rules.combine(semiring, chart[step.left], chart[step.right], *weights)` gives."""
    if semiring is RESCALED and isinstance(rules, DenseRules):
        chart.handle, parents = _FusedStep.apply(chart.handle, *weights, chart.buffer, step)
    else:
        chart.handle, parents = _RecomputedStep.apply(chart.handle, chart.buffer, step, semiring, rules, *weights)
    return parents
