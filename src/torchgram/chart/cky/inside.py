"""The inside recursion (Baker 1979), over any semiring (Goodman 1999):

    inside(i, i + 1)[a] = leaf(i)[a]
    inside(i, k)[a]     = span(i, k)[a] · Σ_j Σ_b,c rule[a, b, c] · inside(i, j)[b] · inside(j, k)[c]
    total               = Σ_a root[a] · inside(0, n)[a]

There is no outside pass. Counts, marginals and best trees are gradients of the total (Eisner 2016).
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.cky import compiled
from torchgram.chart.cky.factored import FactoredRules, leaf_rows, step_scorer
from torchgram.chart.cky.plan import Plan
from torchgram.chart.cky.rules import DenseRules, Rules
from torchgram.chart.cky.steps import open_chart
from torchgram.chart.semirings import MAX, Semiring
from torchgram.chart.storage import Chart


@dataclass(frozen=True)
class GrammarScores:
    """The log-weights of a binary grammar, for the leaves of one plan."""

    #: The columns are the last of the symbols. The others emit nothing.
    leaves: Float[Tensor, "leaves emitting"]
    rules: Rules | FactoredRules
    root: Float[Tensor, "#batch symbols"]


def inside(
    semiring: Semiring,
    scores: GrammarScores,
    plan: Plan,
    span_scores: Float[Tensor, "rows symbols"] | None = None,
    *,
    higher_order: bool = False,
) -> Float[Tensor, "batch cell"]:
    """The semiring's sum, over each sentence's trees, of the product of their weights.

    `span_scores` adds to the score of each chart row, by symbol or in one column for all.
    `higher_order` leaves everything to autograd, which is slower and larger, but differentiable twice.
    """
    parts = read_chart(semiring, scores, plan, span_scores, plan.roots, higher_order)
    roots = scores.root.tensor_split([scores.rules.parents] if isinstance(scores.rules, FactoredRules) else 1, 1)
    totals = [
        semiring.total(semiring.times(cells, semiring.lift(root))) for cells, root in zip(parts, roots, strict=True)
    ]
    return totals[0] if len(totals) == 1 else semiring.sum(torch.stack(totals), 0)


def read_chart(
    semiring: Semiring,
    scores: GrammarScores,
    plan: Plan,
    span_scores: Float[Tensor, "rows symbols"] | None,
    rows: Int[Tensor, " wanted"],
    higher_order: bool,
) -> list[Float[Tensor, "wanted cell"]]:
    """The cells of these rows. With separate preterminals they are in two parts, the parents' and the preterminals'."""
    rules, first_rows = scores.rules, 1 + len(plan.leaves)
    first_symbol = rules.parents if isinstance(rules, FactoredRules) else 0
    missing = scores.root.shape[-1] - first_symbol - scores.leaves.shape[-1]
    leaves = pad(scores.leaves, (missing, 0, 1, 0), value=-math.inf)
    leaf_scores, span_scores = (
        (None, None) if span_scores is None else span_scores.split([first_rows, plan.size - first_rows])
    )
    if isinstance(rules, FactoredRules):
        words = semiring.lift(leaves if leaf_scores is None else leaves + leaf_scores[:, -leaves.shape[-1] :])
        phrases = _fill_chart(semiring, rules, words, rules.parents, plan, span_scores, rows, higher_order)
        return [phrases, words[leaf_rows(plan, rows)]]
    words = rules.finish(semiring, semiring.lift(leaves))
    words = words if leaf_scores is None else semiring.times(words, semiring.lift(leaf_scores))
    return [_fill_chart(semiring, rules, words, leaves.shape[-1], plan, span_scores, rows, higher_order)]


def _fill_chart(
    semiring: Semiring,
    rules: Rules | FactoredRules,
    words: Float[Tensor, "leaves+1 cell"],
    symbols: int,
    plan: Plan,
    span_scores: Float[Tensor, "rows symbols"] | None,
    rows: Int[Tensor, " wanted"],
    higher_order: bool,
) -> Float[Tensor, "wanted cell"]:
    """Fill the chart above the leaves, step by step, and read these rows. `span_scores` are the steps' rows'."""
    if not higher_order and plan.layouts and compiled.has_kernel(semiring, rules, words, plan):
        return compiled.fill_chart(semiring, rules, words, plan, span_scores, rows)
    if isinstance(rules, FactoredRules):
        return rules.fill(semiring, words, plan, span_scores, higher_order)[(rows - len(plan.leaves)).clamp_min(0)]
    scored = step_scorer(semiring, span_scores, plan)
    chart = open_chart(semiring, rules, words, plan.steps, higher_order)
    for step in plan.steps:
        chart.append(scored(semiring.widen(chart.combine(step), symbols).flatten(0, 1)))
    return chart[rows]


def bracket_inside(
    semiring: Semiring, span_scores: Float[Tensor, "rows labels"], plan: Plan
) -> Float[Tensor, "batch cell"]:
    """The same recursion without rules, as in the tree CRF of Stern, Andreas and Klein (2017):

    inside(i, k) = (Σ_label span(i, k)[label]) · Σ_j inside(i, j) · inside(j, k)
    """
    # Row 0 pads, so its weight must be zero.
    weights = semiring.total(semiring.lift(pad(span_scores[1:], (0, 0, 1, 0), value=-math.inf)))
    if semiring is MAX:
        # This is the recursion above with one symbol and one rule, for which there is a kernel.
        one_rule = GrammarScores(
            weights.new_zeros(len(plan.leaves), 1), DenseRules(weights.new_zeros(1, 1, 1, 1)), weights.new_zeros(1, 1)
        )
        if compiled.has_kernel(MAX, one_rule.rules, weights, plan):
            return inside(MAX, one_rule, plan, weights)
    leaves, *steps = weights.split([1 + len(plan.leaves), *(step.size for step in plan.steps)])
    chart = Chart(plan.size, leaves)
    for step, span in zip(plan.steps, steps, strict=True):
        chart.append(semiring.times(semiring.dot(chart[step.left], chart[step.right]).flatten(0, 1), span))
    return chart[plan.roots]
