"""The inside recursion. Counts, marginals and best trees are its gradients; there is no outside pass."""

import math
from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.factored import FactoredRules
from torchgram.chart.plan import Plan
from torchgram.chart.rules import Rules
from torchgram.chart.semirings import Cells, Semiring
from torchgram.chart.steps import open_chart


@dataclass(frozen=True)
class Scores:
    """The log-weights of a binary grammar, for the leaves of one plan."""

    leaves: Float[Tensor, "leaves symbols"]
    rules: Rules | FactoredRules
    root: Float[Tensor, "#batch symbols"]


def inside(
    semiring: Semiring,
    scores: Scores,
    plan: Plan,
    span_scores: Float[Tensor, "rows symbols"] | None = None,
    *,
    plain: bool = False,
) -> Float[Tensor, "batch ..."]:
    """The semiring's sum, over each sentence's trees, of the product of their weights.

    `span_scores` adds to the score of each chart row, by symbol or in one column for all.
    `plain` leaves everything to autograd, which is slower and larger, but differentiable twice.
    """
    sizes = [1 + len(plan.leaves), *(step.size for step in plan.steps)]
    bonuses = None if span_scores is None else iter(span_scores.split(sizes))
    if isinstance(scores.rules, FactoredRules):
        return semiring.lower(scores.rules.inside(semiring, scores.leaves, scores.root, plan, bonuses, plain))
    symbols = scores.leaves.shape[-1]

    def scored(cells: Cells) -> Cells:
        return cells if bonuses is None else semiring.times(cells, semiring.lift(next(bonuses)))

    leaves = semiring.lift(pad(scores.leaves, (0, 0, 1, 0), value=-math.inf))
    chart = open_chart(semiring, scores.rules, scored(scores.rules.finish(semiring, leaves)), plan.steps, plain)
    for step in plan.steps:
        chart.append(scored(semiring.widen(chart.combine(step), symbols).flatten(0, 1)))
    return semiring.lower(semiring.total(semiring.times(chart[plan.roots], semiring.lift(scores.root))))
