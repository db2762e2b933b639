"""The forest of low-rank rules."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from torchgram.chart.cky.dense.forest import DenseForest
from torchgram.chart.cky.forest import Column, GrammarForest
from torchgram.chart.cky.inside import can_compile
from torchgram.chart.cky.low_rank.ranking import LowRankRanker
from torchgram.chart.cky.low_rank.rules import LowRankRules, kernel_inputs
from torchgram.chart.forest import Forest, ask_marginals, pick
from torchgram.chart.modes import recording
from torchgram.chart.native.low_rank import Factors, PooledPass
from torchgram.chart.precision import for_any_scores, widest
from torchgram.chart.semiring_forest import SemiringForest
from torchgram.chart.semirings import LOG, RESCALED, Cells, Semiring, log_sum, safe_log
from torchgram.chart.spans import Keeper
from torchgram.errors import TorchgramError

#: The most rules of a low-rank grammar that are written out in full.
_RULE_LIMIT = 50_000_000


@dataclass(frozen=True, eq=False)
class Pooling(Keeper):
    """How each symbol's marginal is shared among some outcomes, such as labels.

    It keeps the rules in the kernel's layout, so it must be used only on forests that have the same rules and root.
    """

    shares: Float[Tensor, "symbols outcomes"]


class LowRankForest(GrammarForest):
    """`left` and `right` [#batch, rank, symbols] score each term's children, and `parent` [#batch, parents, rank]
    each parent's terms. Without `parent`, the terms are the parents."""

    rule_names = ("parent", "left", "right")
    ranker = LowRankRanker

    def rules(self) -> LowRankRules:
        parent = self.scores.get("parent")
        return LowRankRules(None if parent is None else parent[0], self.scores["left"][0], self.scores["right"][0])

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, higher_order: bool = False) -> Cells:
        if not self.by_sentence:
            return super().inside(semiring, probe, higher_order=higher_order)
        # The recursion takes one set of factors, so each sentence has a pass of its own.
        totals = []
        for number in range(len(self.spans.lengths)):
            part = self.select([number])
            sentence_probe = None if probe is None else probe[self.locate(part, [number])]
            totals.append(part.inside(semiring, sentence_probe, higher_order=higher_order))
        return torch.cat(totals)

    @recording
    def pooled_marginals(self, pooling: Pooling, floor: float = 0) -> Float[Tensor, "rows outcomes"]:
        """`marginals() @ pooling.shares`, with no gradient. The kernel finds it without a chart for the whole batch.

        The trees with a span that is no likelier than `floor` may be left out of the marginals in and below that span.
        """

        def question(forest: Forest, semiring: Semiring, derivatives: int) -> tuple[Tensor, Tensor]:
            assert isinstance(forest, LowRankForest)
            plan, rules, root = forest.plan, forest.rules(), forest.scores["root"]
            grammar = forest._grammar(plan, shared=False)
            one_grammar = not forest.by_sentence and len(root) == 1
            if not (one_grammar and semiring is RESCALED and can_compile(root, plan)):
                log_partition, marginals = ask_marginals(forest, semiring, derivatives)
                return log_partition, marginals @ pooling.shares.to(marginals)
            run = pooling.keep(
                root.dtype, lambda: PooledPass(Factors(rules.parent, rules.left, rules.right), root[0], pooling.shares)
            )
            return run(plan.checked, *kernel_inputs(grammar, plan, forest._span_scores(None)), plan.rows, floor)

        return self.map(Tensor.detach)._answer(question, self.precisions, self.example.dtype, by_site=True)

    def ranked(self, k: int, gains: Tensor | None = None) -> tuple[Tensor, Tensor]:
        # With factors for each sentence there is no one chart to read.
        return SemiringForest.ranked(self, k, gains) if self.by_sentence else super().ranked(k, gains)

    def _parent(self) -> Float[Tensor, "#batch parents rank"]:
        if "parent" in self.scores:
            return self.scores["parent"]
        return torch.eye(self.scores["left"].shape[1]).to(self.example).log()[None]

    def rule_scores(self, sentence: Column, parent: Column, left: Column, right: Column) -> Tensor:
        terms = self._parent()
        has_rules = parent < terms.shape[1]
        children = pick(self.scores["left"].mT, sentence, left) + pick(self.scores["right"].mT, sentence, right)
        return log_sum(pick(terms, sentence, parent * has_rules) + children, -1).masked_fill(~has_rules, -math.inf)

    def unambiguous(self) -> Forest:
        """A derivation chooses a term at each node, so only the full rule tensor can compare whole trees."""
        factors = self._parent(), self.scores["left"], self.scores["right"]
        size = max(map(len, factors)) * factors[0].shape[1] * self.choices**2
        if size > _RULE_LIMIT:
            raise TorchgramError(
                f"argmax, topk and entropy need all {size:,} rules of a low-rank grammar written out, over the limit "
                f"of {_RULE_LIMIT:,}; log_partition, marginals, sample and log_prob work at any size"
            )
        parent, left, right = (factor.to(widest(self.spans.device)) for factor in factors)
        firsts = parent.unsqueeze(-2) + left.mT.unsqueeze(1)
        if for_any_scores([parent, left, right], sparse=False, one_weight_cells=False)[0].semiring is LOG:
            by_parent = [log_sum(first.unsqueeze(-1) + right.unsqueeze(1), -2) for first in firsts.unbind(1)]
            binary = torch.stack(by_parent, 1)
        else:
            tops = [side.detach().amax().nan_to_num(neginf=0) for side in (firsts, right)]
            weights = (firsts - tops[0]).exp() @ (right - tops[1]).exp().unsqueeze(1)
            binary = safe_log(weights) + sum(tops)
        scores = {name: table for name, table in self.scores.items() if name not in self.rule_names}
        dense = DenseForest(scores=scores | {"binary": binary}, spans=self.spans, normalized=self.normalized)
        return dense.map(lambda table: table.to(self.precisions[0].dtype))
