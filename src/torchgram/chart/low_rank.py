"""Binary rules as a sum of rank-one terms. The tensor of all rules is never formed."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from torchgram.chart.factored import FactoredRules, Scorer, combine_step
from torchgram.chart.plan import Plan, Step
from torchgram.chart.rules import Children, Rules
from torchgram.chart.semirings import Cells, Semiring
from torchgram.chart.storage import Chart


class _Diagonal(Rules):
    """The rules r → r r, each of weight one."""

    def __init__(self, symbols: int) -> None:
        self.symbols = symbols

    def lift(self, semiring: Semiring) -> tuple[Cells, ...]:
        return ()

    def combine(self, semiring: Semiring, left: Children, right: Children, *weights: Cells) -> Cells:
        return semiring.dot(left, right)

    def products(self, splits: int) -> int:
        return 4 * splits * self.symbols


@dataclass(frozen=True)
class LowRankRules(FactoredRules):
    """The rule a → b c weighs Σ over r of exp(parent[a, r] + left[r, b] + right[r, c]).

    The chart holds each span's two projections onto the rank, so a split costs one product a rank. A
    derivation includes its choices of r, so only the semirings that sum speak of the grammar's own trees.
    """

    parent: Float[Tensor, "parents rank"]
    left: Float[Tensor, "rank symbols"]
    right: Float[Tensor, "rank symbols"]

    @property
    def parents(self) -> int:
        return len(self.parent)

    def spans(self, semiring: Semiring, leaves: Cells, plan: Plan, scored: Scorer, plain: bool) -> Iterator[Cells]:
        sides = torch.stack([self.left, self.right])
        from_phrases, from_words = (semiring.lift(each.flatten(1)) for each in sides.tensor_split([self.parents], 2))
        to_parents, diagonal = semiring.lift(self.parent.reshape(1, -1)), _Diagonal(len(self.left))

        def projected(cells: Cells, weights: Cells) -> Cells:
            return semiring.transform(cells.expand(2, -1, -1), weights).transpose(0, 1).flatten(0, 1)

        # Row 2i is span i as a left child, and row 2i + 1 as a right child.
        chart = Chart(2 * plan.size, projected(leaves, from_words))
        for step in plan.steps:
            ranks = combine_step(semiring, chart, Step(2 * step.left, 2 * step.right + 1), diagonal, (), plain)
            cells = scored(semiring.transform(ranks.flatten(0, 1)[None], to_parents)[0])
            yield cells
            chart.append(projected(cells, from_phrases))
