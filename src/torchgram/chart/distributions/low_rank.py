"""The distribution over trees of a grammar whose rule tensor is a sum of rank-one terms."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchgram.chart.distributions import inputs
from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.context_free import DenseForest, Nodes, SpanForest, span_forest
from torchgram.chart.distributions.forest import Forest, pick
from torchgram.chart.distributions.precision import precisions, widest
from torchgram.chart.low_rank import LowRankRules
from torchgram.chart.semirings import LOG, Semiring, log_sum
from torchgram.errors import TorchgramError

_FACTORS = ("parent", "left", "right")
#: The most rules that are written out in full.
_RULE_LIMIT = 50_000_000


class LowRankForest(SpanForest):
    def rules(self) -> LowRankRules:
        return LowRankRules(*(self.scores[name][0] for name in _FACTORS))

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, plain: bool = False) -> Tensor:
        if not self.by_sentence:
            return super().inside(semiring, probe, plain=plain)
        # The recursion takes one set of factors.
        probes = [None] * len(self.lengths) if probe is None else probe.split(1)
        return torch.cat([self.select([at]).inside(semiring, each, plain=plain) for at, each in enumerate(probes)])

    def rule_scores(self, sentence: Nodes, parent: Nodes, left: Nodes, right: Nodes) -> Tensor:
        children = pick(self.scores["left"].mT, sentence, left) + pick(self.scores["right"].mT, sentence, right)
        return log_sum(pick(self.scores["parent"], sentence, parent) + children, -1)

    def unambiguous(self) -> Forest:
        """A derivation chooses a rank at each node, so only the full rule tensor can compare whole trees."""
        parent, left, right = (self.scores[name].to(widest(self)) for name in _FACTORS)
        size = max(map(len, (parent, left, right))) * self.parents * self.symbols**2
        if size > _RULE_LIMIT:
            raise TorchgramError(
                f"argmax, topk and entropy need all {size:,} rules of a low-rank grammar written out, over the limit "
                f"of {_RULE_LIMIT:,}; log_partition, marginals, sample and log_prob work at any size"
            )
        firsts = parent.unsqueeze(-2) + left.mT.unsqueeze(1)
        if precisions(self)[0][1] is LOG:
            rules = torch.stack([log_sum(each.unsqueeze(-1) + right.unsqueeze(1), -2) for each in firsts.unbind(1)], 1)
        else:
            tops = [each.detach().amax().nan_to_num(neginf=0) for each in (firsts, right)]
            weights = (firsts - tops[0]).exp() @ (right - tops[1]).exp().unsqueeze(1)
            rules = (weights.masked_fill(weights == 0, 1).log() + sum(tops)).masked_fill(weights == 0, -math.inf)
        scores = {name: each for name, each in self.scores.items() if name not in _FACTORS}
        scores["rules"] = rules.to(self.example.dtype)
        return DenseForest(scores, self.lengths, self.mask, self.parents, self.symbols)


class LowRankDistribution(TreeDistribution):
    """`SCFGDistribution` with the rule a → b c scoring logsumexp over r of parent[a, r] + left[r, b] + right[r, c].

    The symbols are the parents, then the preterminals, which `leaves` scores. Only `argmax`, `topk` and
    `entropy` form the tensor of all rules.
    """

    def __init__(
        self,
        leaves: Float[Tensor, "batch n preterminals"],
        parent: Float[Tensor, "*batch parents rank"],
        left: Float[Tensor, "*batch rank symbols"],
        right: Float[Tensor, "*batch rank symbols"],
        root: Float[Tensor, "*batch parents"],
        lengths: inputs.Lengths = None,
        *,
        mask: Bool[Tensor, "batch n+1 n+1"] | None = None,
        span_scores: Float[Tensor, "batch n+1 n+1 *symbols"] | None = None,
    ) -> None:
        inputs.check_scores(leaves=leaves, parent=parent, left=left, right=right, root=root)
        inputs.check_shape("leaves", leaves, "[batch, n, preterminals]", (None, None, None))
        factors = {"parent": inputs.batched("parent", parent, "parents, rank", len(leaves), (None, None))}
        parents, rank = parent.shape[-2:]
        symbols = parents + leaves.shape[-1]
        for name, side in (("left", left), ("right", right)):
            factors[name] = inputs.batched(name, side, "rank, parents + preterminals", len(leaves), (rank, symbols))
        super().__init__(
            span_forest(LowRankForest, factors, (parents, symbols), leaves, root, lengths, mask, span_scores)
        )
