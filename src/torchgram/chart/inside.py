"""The inside recursion. Counts, marginals and best trees are its gradients; there is no outside pass."""

import math
from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.factored import FactoredRules
from torchgram.chart.fast_steps import fast_step
from torchgram.chart.plan import Plan
from torchgram.chart.rules import Rules
from torchgram.chart.semirings import Cells, Semiring
from torchgram.chart.storage import Chart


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
    `plain` leaves everything to autograd, which is
    slower and larger, but differentiable twice.
    """
    sizes = [1 + len(plan.leaves), *(step.left.shape[:2].numel() for step in plan.steps)]
    bonuses = None if span_scores is None else iter(span_scores.split(sizes))
    if isinstance(scores.rules, FactoredRules):
        return semiring.lower(scores.rules.inside(semiring, scores.leaves, scores.root, plan, bonuses, plain))
    symbols = scores.leaves.shape[-1]
    weights = scores.rules.lift(semiring)

    def scored(cells: Cells) -> Cells:
        return cells if bonuses is None else semiring.times(cells, semiring.lift(next(bonuses)))

    leaves = semiring.lift(pad(scores.leaves, (0, 0, 1, 0), value=-math.inf))
    chart = Chart(plan.size, scored(scores.rules.finish(semiring, leaves, *weights)))
    for step in plan.steps:
        if plain:
            parents = scores.rules.combine(semiring, chart[step.left], chart[step.right], *weights)
        else:
            parents = fast_step(chart, step, semiring, scores.rules, weights)
        chart.append(scored(semiring.widen(parents, symbols).flatten(0, 1)))
    return semiring.lower(semiring.total(semiring.times(chart[plan.roots], semiring.lift(scores.root))))
