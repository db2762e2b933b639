"""Trees from the chart: the most probable one, and the one with most expected correct spans."""

import warnings
from collections.abc import Sequence

import torch
import torch_struct
from jaxtyping import Bool, Float
from torch import Tensor

from torchgram.chart.inside import Scores, inside
from torchgram.chart.plan import Plan
from torchgram.chart.semirings import MAX, RESCALED, Semiring

#: (start, end, symbol) of each node, parents before children and left before right.
Tree = list[tuple[int, int, int]]
#: Cells in one call of the tree CRF, whose backward pass takes time and memory in proportion.
_CRF_CELLS = 1 << 17


def row_gradients(
    semiring: Semiring, scores: Scores, plan: Plan
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "rows symbols"]]:
    """Each sentence's value, and its gradient by labelled span: marginals, or the best tree under `MAX`."""
    with torch.enable_grad():
        probe = scores.leaves.new_zeros(plan.size, scores.leaves.shape[-1]).requires_grad_()
        value = inside(semiring, scores, plan, probe)
        (gradient,) = torch.autograd.grad(value.sum(), probe)
    return value.detach(), gradient


def _trees(plan: Plan, chosen: Bool[Tensor, " rows"], weights: Float[Tensor, "rows symbols"]) -> list[Tree]:
    trees: list[Tree] = [[] for _ in range(len(plan.roots))]
    labels = weights[chosen].argmax(-1).tolist()
    for (sentence, start, end), label in zip(plan.spans[chosen].tolist(), labels, strict=True):
        trees[sentence].append((start, end, label))
    return [sorted(tree, key=lambda node: (node[0], -node[1])) for tree in trees]


def viterbi_trees(scores: Scores, plan: Plan) -> list[Tree]:
    """The most probable tree of each sentence; empty where there is none."""
    _, used = row_gradients(MAX, scores, plan)
    return _trees(plan, used.any(-1), used)


def best_bracketing(gains: Float[Tensor, "batch n n"], lengths: Sequence[int]) -> Bool[Tensor, "batch n n"]:
    """The spans of the binary tree with the largest sum of `gains[sentence, first token, last token]`."""
    with warnings.catch_warnings(), torch.enable_grad():
        warnings.filterwarnings("ignore", message=".*arg_constraints.*")
        sizes = torch.tensor(lengths, device=gains.device)
        return torch_struct.TreeCRF(gains.detach().clone().unsqueeze(-1), sizes).argmax[..., 0] > 0


def mbr_trees(marginals: Float[Tensor, "rows symbols"], plan: Plan, lengths: Sequence[int]) -> list[Tree]:
    """The trees with the most expected correct spans, each span under its likeliest symbol.

    Sentences of like length should be neighbours. Spans of probability 0 are left out.
    """
    gain = marginals.sum(-1)
    sentence, start, end = plan.spans.long().unbind(-1)
    chosen = torch.zeros_like(gain, dtype=torch.bool)
    first = 0
    while first < len(lengths):
        last, longest = first + 1, lengths[first]
        while last < len(lengths) and (last + 1 - first) * max(longest, lengths[last]) ** 2 <= _CRF_CELLS:
            last, longest = last + 1, max(longest, lengths[last])
        rows = ((sentence >= first) & (sentence < last) & (gain > 0)).nonzero()[:, 0]
        cells = (sentence[rows] - first, start[rows], end[rows] - 1)
        gains = gain.new_zeros(last - first, longest, longest).index_put_(cells, gain[rows])
        chosen[rows] = best_bracketing(gains, lengths[first:last])[cells]
        first = last
    return _trees(plan, chosen, marginals)


def span_marginals(scores: Scores, plan: Plan, semiring: Semiring = RESCALED) -> Float[Tensor, "rows symbols"]:
    """The probability of each labelled span; 0 throughout a sentence that has no tree or that overflowed."""
    _, marginals = row_gradients(semiring, scores, plan)
    sentence = plan.spans[:, 0].long()
    spoiled = marginals.new_zeros(len(plan.roots)).index_add_(0, sentence, marginals.sum(-1) * (plan.spans[:, 2] > 0))
    return marginals.masked_fill(~(spoiled.isfinite()[sentence] & (plan.spans[:, 2] > 0))[:, None], 0)
