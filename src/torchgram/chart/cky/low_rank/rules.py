"""Binary rules as a sum of rank-one terms (Cohen et al. 2013). The tensor of all rules is never formed:

inside(i, k) = parent · Σ_j (left · inside(i, j)) ⊙ (right · inside(j, k))
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.cky.factored import FactoredRules
from torchgram.chart.cky.low_rank.fused import FusedLowRankPass
from torchgram.chart.cky.plan import Plan, SpanStep
from torchgram.chart.cky.rules import Children, ClassScores, GrammarScores, RuleChart, Rules, Scorer, SpanScores
from torchgram.chart.native.low_rank import LowRankPass, ScoreRows
from torchgram.chart.semirings import RESCALED, Cells, Semiring


def kernel_inputs(
    scores: GrammarScores, plan: Plan, span_scores: SpanScores
) -> tuple[ScoreRows, Tensor, Tensor | None]:
    """The kernel looks up the scores of each leaf and span itself, so none has to be copied for it."""
    words = np.arange(len(plan.leaves)) if scores.leaf_rows is None else scores.leaf_rows.numpy()
    table = pad(scores.leaves, (scores.silent_symbols, 0), value=-math.inf) if scores.silent_symbols else scores.leaves
    if isinstance(span_scores, ClassScores):
        return ScoreRows(words, span_scores.classes.numpy()[plan.rows], shared=True), table, span_scores.table
    return ScoreRows(words, plan.rows, shared=False), table, span_scores


class _Diagonal(Rules):
    """The rules r → r r, each of weight one."""

    def __init__(self, symbols: int) -> None:
        self.symbols = symbols

    def lift(self, semiring: Semiring) -> tuple[Cells, ...]:
        return ()

    def combine(self, semiring: Semiring, left: Children, right: Children, *weights: Cells) -> Cells:
        return semiring.dot(left, right)

    def products(self, semiring: Semiring, splits: int) -> int:
        return 4 * splits * self.symbols


@dataclass(frozen=True)
class LowRankRules(FactoredRules):
    """The rule a → b c weighs Σ over r of exp(parent[a, r] + left[r, b] + right[r, c]).

    The chart holds each span's two projections onto the rank, so a split costs one product a rank. A
    derivation includes its choices of r, so only the semirings that sum speak of the grammar's own trees.
    Without `parent`, each parent has one term of its own, and so chooses its two children independently.
    """

    parent: Float[Tensor, "parents rank"] | None
    left: Float[Tensor, "rank symbols"]
    right: Float[Tensor, "rank symbols"]

    @property
    def parents(self) -> int:
        return len(self.left if self.parent is None else self.parent)

    def _lifted(self, semiring: Semiring) -> tuple[Cells, Cells, Cells | None]:
        """The matrices from phrases and from words to both sides' terms, and from the terms to the parents."""
        sides = torch.stack([self.left, self.right]).split([self.parents, self.left.shape[1] - self.parents], 2)
        from_phrases, from_words = (semiring.lift(factors.flatten(1)) for factors in sides)
        return from_phrases, from_words, None if self.parent is None else semiring.lift(self.parent.reshape(1, -1))

    def kernel_from_scores(
        self, semiring: Semiring, scores: GrammarScores, plan: Plan, span_scores: SpanScores, rows: Tensor
    ) -> list[Cells] | None:
        if semiring is not RESCALED:
            return None
        inputs, factors = kernel_inputs(scores, plan, span_scores), (self.parent, self.left, self.right)
        return list(LowRankPass.apply(plan.checked, plan.span_numbers(rows), *inputs, *factors))

    def fused_pass(self, leaves: Cells, plan: Plan, span_weights: Cells | None) -> Cells:
        from_phrases, from_words, to_parents = self._lifted(RESCALED)
        projections = RESCALED.transform(leaves.expand(2, -1, -1), from_words).transpose(0, 1)
        return FusedLowRankPass.apply(plan, projections, from_phrases, to_parents, span_weights)

    def spans(
        self, semiring: Semiring, leaves: Cells, plan: Plan, scored: Scorer, higher_order: bool
    ) -> Iterator[Cells]:
        from_phrases, from_words, to_parents = self._lifted(semiring)

        def projected(cells: Cells, weights: Cells) -> Cells:
            return semiring.transform(cells.expand(2, -1, -1), weights).transpose(0, 1).flatten(0, 1)

        # Row 2i is span i as a left child, and row 2i + 1 as a right child.
        chart = RuleChart(
            semiring, _Diagonal(len(self.left)), projected(leaves, from_words), 2 * plan.size, higher_order
        )
        for step in plan.steps:
            ranks = chart.combine(SpanStep(2 * step.left, 2 * step.right + 1)).flatten(0, 1)
            cells = scored(ranks if to_parents is None else semiring.transform(ranks[None], to_parents).squeeze(0))
            yield cells
            chart.append(projected(cells, from_phrases))
