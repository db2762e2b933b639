"""Faster and smaller ways to take one step of the inside pass. Tests hold each equal to the plain step.

Both work in blocks that stay in cache, keep nothing but their result, and redo in the backward pass what
it needs: touching fresh memory costs more than the arithmetic. Neither is differentiable twice.
"""

from collections.abc import Iterator
from functools import cached_property, partial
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
_CPU_BLOCK, _GPU_BLOCK = 1 << 21, 1 << 25
_SMALL_STEP = 1 << 17


def _blocks(step: Step, floats_per_span: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    groups, spans, _ = step.left.shape
    count = -(-groups * spans * floats_per_span // (_CPU_BLOCK if step.left.is_cpu else _GPU_BLOCK))
    size = -(-spans // count)
    for start in range(0, spans, size):
        block = slice(start, start + size)
        yield block, step.left[:, block], step.right[:, block]


class _Block:
    """The children of some spans, gathered. Where the splits' scales differ, the left children carry that."""

    def __init__(self, buffer: Tensor, left_rows: Tensor, right_rows: Tensor, scale: Tensor | None = None) -> None:
        self.rows = torch.stack([left_rows, right_rows]).view(-1).long()
        self.groups, _, self.splits = left_rows.shape
        self.cells = buffer.index_select(0, self.rows).view(2, -1, self.splits, buffer.shape[-1])
        left, right = self.cells.unbind()
        if scale is None:
            self.exponent = left[..., -1:] + right[..., -1:]
            if self.splits > 1:
                top = self.exponent.amax(1, keepdim=True)
                scale, self.exponent = self.exponent.sub_(top).exp2_(), top
        if scale is not None:
            left.mul_(scale)
        self.scale = scale
        self.left, self.right = self.cells[..., :-1].unbind()

    @cached_property
    def pairs(self) -> Float[Tensor, "groups spans pairs"]:
        pairs = self.left.mT * self.right if self.splits == 1 else torch.bmm(self.left.mT, self.right)
        return pairs.view(self.groups, -1, self.left.shape[-1] ** 2)

    def add_gradient(self, gradient: Tensor, pairs_gradient: Float[Tensor, "groups spans pairs"]) -> None:
        symbols = self.left.shape[-1]
        pairs_gradient = pairs_gradient.view(-1, symbols, symbols)
        update = torch.empty_like(self.cells)
        update[..., -1] = 0
        left, right = update[..., :-1].unbind()
        torch.mul(torch.bmm(self.right, pairs_gradient.mT), 1 if self.scale is None else self.scale, out=left)
        right.copy_(torch.bmm(self.left, pairs_gradient))
        gradient.index_add_(0, self.rows, update.view(-1, symbols + 1))


class _FusedStep(torch.autograd.Function):
    """Dense rules in the rescaled semiring: gather, pair, multiply by the rules and rescale."""

    @staticmethod
    def forward(ctx: Any, handle: Tensor, matrix: Tensor, buffer: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        symbols = buffer.shape[-1] - 1
        rules = matrix.detach()[:, :-1].view(len(matrix), -1, symbols**2)
        floats = symbols * max(symbols, 2 * step.left.shape[-1])
        # A small step's time goes on calls and not on arithmetic, so it keeps what it gathered.
        keep = step.left.shape[:2].numel() * floats <= _SMALL_STEP
        ctx.blocks, products, exponents = [], [], []
        for spans, left_rows, right_rows in _blocks(step, floats):
            block = _Block(buffer, left_rows, right_rows)
            # With few parents, the matrix product is faster when they are its rows.
            products.append(torch.bmm(rules, block.pairs.mT).mT if symbols < 32 else torch.bmm(block.pairs, rules.mT))
            exponents.append(block.exponent.view(len(rules), -1, 1))
            ctx.blocks.append((spans, block if keep else partial(_Block, buffer, left_rows, right_rows, block.scale)))
        weights, exponent = (each[0] if len(each) == 1 else torch.cat(each, 1) for each in (products, exponents))
        ctx.factor, exponent = RESCALED.rescaling(weights, exponent + matrix[:, None, -1:])
        ctx.rules = rules
        return new_handle(buffer), torch.cat([weights * ctx.factor, exponent], -1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor, parents_gradient: Tensor) -> tuple[Tensor | None, ...]:
        outer = parents_gradient[..., :-1] * ctx.factor
        matrix_gradient = None
        if ctx.needs_input_grad[1]:
            matrix_gradient = outer.new_zeros(len(outer), ctx.rules[0].numel() + 1)
            rules_gradient = matrix_gradient[:, :-1].view_as(ctx.rules)
        for spans, kept in ctx.blocks:
            block, own = kept if isinstance(kept, _Block) else kept(), outer[:, spans]
            if matrix_gradient is not None:
                rules_gradient.baddbmm_(own.mT, block.pairs)
            block.add_gradient(gradient, torch.bmm(own, ctx.rules))
        return gradient, matrix_gradient, None, None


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
