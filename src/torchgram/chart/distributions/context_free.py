"""Distributions over the labelled binary trees of a context-free grammar."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.distributions import inputs
from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.forest import Forest, pick
from torchgram.chart.factored import FactoredRules
from torchgram.chart.inside import Scores, inside
from torchgram.chart.masks import tensor_mask
from torchgram.chart.plan import reusable_plan
from torchgram.chart.preterminals import PreterminalRules
from torchgram.chart.rules import DenseRules, Rules
from torchgram.chart.semirings import Semiring

Nodes = Int[Tensor, " nodes"]


@dataclass(frozen=True)
class SpanForest(Forest):
    """Its scores are `leaves`, `root`, perhaps `span_scores`, and those of the rules, which a subclass reads."""

    parents: int
    symbols: int

    @abstractmethod
    def rules(self) -> Rules | FactoredRules: ...

    @abstractmethod
    def rule_scores(self, sentence: Nodes, parent: Nodes, left: Nodes, right: Nodes) -> Float[Tensor, " nodes"]: ...

    @property
    def by_sentence(self) -> bool:
        return any(len(each) > 1 for name, each in self.scores.items() if name not in ("leaves", "root", "span_scores"))

    def sparse(self) -> bool:
        return any(
            each.detach().min() == -math.inf for name, each in self.scores.items() if name not in ("leaves", "root")
        )

    @property
    def sites(self) -> Bool[Tensor, "batch n+1 n+1"]:
        return inputs.real_spans(self.lengths, self.scores["leaves"].shape[1], self.example.device)

    @property
    def choices(self) -> int:
        return self.symbols

    def _ends(self) -> tuple[Float[Tensor, "batch n symbols"], Float[Tensor, "#batch symbols"]]:
        """The leaves' scores, which are for the last of the symbols, and the root's, which are for the first."""
        leaves, root = self.scores["leaves"], self.scores["root"]
        return (
            pad(leaves, (self.symbols - leaves.shape[-1], 0), value=-math.inf),
            pad(root, (0, self.symbols - root.shape[-1]), value=-math.inf),
        )

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, plain: bool = False) -> Tensor:
        leaves, root = self._ends()
        mask = None if self.mask is None else tensor_mask(self.mask)
        plan = reusable_plan(self.lengths, mask, self.by_sentence, leaves.device)
        sentence, start, end = plan.spans.long().unbind(1)
        added = [each[sentence, start, end] for each in (self.scores.get("span_scores"), probe) if each is not None]
        words = slice(1, 1 + len(plan.leaves))
        scores = Scores(leaves[sentence[words], start[words]], self.rules(), root)
        return inside(semiring, scores, plan, sum(added[1:], added[0]) if added else None, plain=plain)

    def score(self, trees: Int[Tensor, "count batch n+1 n+1"]) -> Float[Tensor, "count batch"]:
        count, batch = trees.shape[:2]
        charts, (leaves, root) = trees.flatten(0, 1), self._ends()
        sentences = torch.arange(batch, device=trees.device).repeat(count)
        lengths = torch.tensor(self.lengths, device=trees.device)[sentences]
        tree, start, end = (charts >= 0).nonzero().unbind(1)
        sentence, label, wide = sentences[tree], charts[tree, start, end], end - start > 1
        # The nodes are in order of start and then end, so a node's left child is the one before it.
        split, left = end.roll(1), label.roll(1)
        right = charts[tree, split, end]
        sound = (tree == tree.roll(1)) & (start == start.roll(1)) & (right >= 0) & (label < self.parents)
        if self.mask is not None:
            sound &= self.mask[sentence, start, end]
        rules = self.rule_scores(sentence, label.where(sound, 0), left, right.clamp_min(0))
        nodes = torch.where(wide, rules.masked_fill(~sound, -math.inf), leaves[sentence, start, label])
        if "span_scores" in self.scores:
            spans = self.scores["span_scores"]
            nodes = nodes + spans[sentence, start, end, label % spans.shape[-1]]
        top = charts[torch.arange(len(charts), device=trees.device), 0, lengths]
        # If every wide node has two children, a root has 2n - 1 nodes under it; any other is a stray.
        whole = (top >= 0) & ((charts >= 0).sum((1, 2)) == 2 * lengths - 1)
        total = pick(root, sentences, top).index_add(0, tree, nodes)
        return total.masked_fill(~whole, -math.inf).view(count, batch)


def span_forest(
    kind: type[SpanForest],
    rules: dict[str, Tensor],
    sizes: tuple[int, int],
    leaves: Tensor,
    root: Tensor,
    lengths: inputs.Lengths,
    mask: Tensor | None,
    span_scores: Tensor | None,
) -> SpanForest:
    """Check the other inputs against rules, already checked, that have these numbers of parents and symbols."""
    (batch, longest), (parents, symbols) = leaves.shape[:2], sizes
    emitting = [(batch, longest, size) for size in (symbols, symbols - parents) if size]
    inputs.check_shape("leaves", leaves, "[batch, n, symbols] or [batch, n, symbols - parents]", *emitting)
    lengths = inputs.read_lengths(lengths, batch, longest)
    scores = {"leaves": leaves, "root": inputs.batched("root", root, "parents", batch, (parents,), (symbols,)), **rules}
    real = {"leaves": inputs.real_words(lengths, longest, leaves.device)}
    if span_scores is not None:
        scores["span_scores"] = inputs.read_span_scores(span_scores, leaves, symbols, "symbols")
        real["span_scores"] = inputs.real_spans(lengths, longest, leaves.device)
    mask = inputs.read_mask(mask, batch, longest, leaves.device)
    return kind(inputs.own_copies(scores, real), lengths, mask, parents, symbols)


class DenseForest(SpanForest):
    def rules(self) -> Rules | FactoredRules:
        separate = self.scores["leaves"].shape[-1] < self.symbols
        return (PreterminalRules if separate else DenseRules)(self.scores["rules"])

    def rule_scores(self, sentence: Nodes, parent: Nodes, left: Nodes, right: Nodes) -> Tensor:
        return pick(self.scores["rules"], sentence, parent, left, right)


class SCFGDistribution(TreeDistribution):
    """Binary trees under a score for every rule. A tree gives the symbol of each span, by start and end.

    The first `parents` of the symbols have rules; any others are preterminals. `leaves` scores each word
    under every symbol, or under the preterminals alone. `rules` and `root` are shared unless they have
    a batch axis. `mask` says which spans of two or more words may be constituents, and `span_scores`
    adds to the score of each span in a tree.
    """

    def __init__(
        self,
        leaves: Float[Tensor, "batch n emitting"],
        rules: Float[Tensor, "*batch parents symbols symbols"],
        root: Float[Tensor, "*batch parents"],
        lengths: inputs.Lengths = None,
        *,
        mask: Bool[Tensor, "batch n+1 n+1"] | None = None,
        span_scores: Float[Tensor, "batch n+1 n+1 *symbols"] | None = None,
    ) -> None:
        inputs.check_scores(leaves=leaves, rules=rules, root=root)
        inputs.check_shape("leaves", leaves, "[batch, n, symbols]", (None, None, None))
        axes = "parents, symbols, symbols"
        parents, _, symbols = inputs.batched("rules", rules, axes, len(leaves), (None, None, None)).shape[1:]
        rules = inputs.batched("rules", rules, axes, len(leaves), (min(parents, symbols), symbols, symbols))
        super().__init__(
            span_forest(DenseForest, {"rules": rules}, (parents, symbols), leaves, root, lengths, mask, span_scores)
        )
