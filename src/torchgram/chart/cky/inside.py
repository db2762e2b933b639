"""The inside recursion (Baker 1979), over any semiring (Goodman 1999):

    inside(i, i + 1)[a] = leaf(i)[a]
    inside(i, k)[a]     = span(i, k)[a] · Σ_j Σ_b,c rule[a, b, c] · inside(i, j)[b] · inside(j, k)[c]
    total               = Σ_a root[a] · inside(0, n)[a]

There is no outside pass. Counts, marginals and best trees are gradients of the total (Eisner 2016).
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.cky.plan import Plan
from torchgram.chart.cky.rules import ClassScores, GrammarScores, SpanScores
from torchgram.chart.native.dense import DensePass, rule_matrix
from torchgram.chart.native.passes import kernel_takes
from torchgram.chart.semirings import MAX, RESCALED, Semiring
from torchgram.chart.storage import Chart


def inside(
    semiring: Semiring,
    scores: GrammarScores,
    plan: Plan,
    span_scores: SpanScores = None,
    *,
    higher_order: bool = False,
) -> Float[Tensor, "batch cell"]:
    """The semiring's sum, over each sentence's trees, of the product of their weights.

    `span_scores` adds to the score of each chart row, by symbol or in one column for all.
    `higher_order` leaves everything to autograd, which is slower and larger, but differentiable twice.
    """
    parts = read_chart(semiring, scores, plan, span_scores, plan.roots, higher_order)
    roots = scores.rules.symbol_parts(scores.root)
    totals = [
        semiring.total(semiring.times(cells, semiring.lift(root))) for cells, root in zip(parts, roots, strict=True)
    ]
    return totals[0] if len(totals) == 1 else semiring.sum(torch.stack(totals), 0)


def read_chart(
    semiring: Semiring,
    scores: GrammarScores,
    plan: Plan,
    span_scores: SpanScores,
    rows: Int[Tensor, " wanted"],
    higher_order: bool,
) -> list[Float[Tensor, "wanted cell"]]:
    """The cells of these rows. With separate preterminals they are in two parts, the parents' and the preterminals'."""
    rules, first_rows = scores.rules, 1 + len(plan.leaves)
    compiled = not higher_order and can_compile(scores.leaves, plan)
    if compiled and (parts := rules.kernel_from_scores(semiring, scores, plan, span_scores, rows)):
        return parts
    span_scores = span_scores.by_row() if isinstance(span_scores, ClassScores) else span_scores
    symbols = scores.root.shape[-1]
    # Row 0 pads, and a symbol that emits nothing has no weight at a leaf.
    leaf_scores = pad(scores.by_leaf(), (scores.silent_symbols, 0, 1, 0), value=-math.inf)
    of_leaves, of_phrases = (
        (None, None) if span_scores is None else span_scores.split([first_rows, plan.size - first_rows])
    )
    leaves = rules.leaf_cells(semiring, leaf_scores, of_leaves)
    if compiled and rules.has_kernel(semiring, plan):
        filled = rules.kernel_pass(semiring, leaves, plan, of_phrases, plan.span_numbers(rows))
    else:
        filled = rules.torch_pass(semiring, leaves, symbols, plan, of_phrases, rows, higher_order)
    return rules.cell_parts(filled, leaves, plan, rows)


def can_compile(cells: Tensor, plan: Plan) -> bool:
    """A plan of single words has no steps, so it leaves a kernel nothing to do."""
    return bool(plan.layouts) and kernel_takes(cells)


def bracket_inside(
    semiring: Semiring, span_scores: Float[Tensor, "rows labels"], plan: Plan, *, higher_order: bool = False
) -> Float[Tensor, "batch cell"]:
    """The same recursion without rules, as in the tree CRF of Stern, Andreas and Klein (2017):

    inside(i, k) = (Σ_label span(i, k)[label]) · Σ_j inside(i, j) · inside(j, k)
    """
    # Row 0 pads, so its weight must be zero.
    weights = semiring.total(semiring.lift(pad(span_scores[1:], (0, 0, 1, 0), value=-math.inf)))
    if semiring in (MAX, RESCALED) and not higher_order and can_compile(weights, plan):
        # This is the recursion above with one symbol and one rule, for which there is a kernel.
        leaves, phrases = weights.tensor_split([1 + len(plan.leaves)])
        one_rule, roots = rule_matrix(semiring, weights.new_zeros(1, 1, 1, 1)), plan.span_numbers(plan.roots)
        phrase_scores, leaf_spans = semiring.lower(phrases)[:, None], torch.arange(len(leaves))
        return DensePass.apply(plan.checked, roots, semiring, (1, 1), leaf_spans, leaves, one_rule, None, phrase_scores)
    leaves, *steps = weights.split([1 + len(plan.leaves), *(step.size for step in plan.steps)])
    chart = Chart(plan.size, leaves)
    for step, span in zip(plan.steps, steps, strict=True):
        chart.append(semiring.times(semiring.dot(chart[step.left], chart[step.right]).flatten(0, 1), span))
    return chart[plan.roots]
