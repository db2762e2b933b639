"""The distribution over projective dependency trees scored by whole rules: a head with all its dependents."""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchgram.chart.distributions import inputs
from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.forest import pick
from torchgram.chart.distributions.heads import HeadForest, Heads
from torchgram.chart.head_layout import HeadRule, RuleLayout, make_head_plan
from torchgram.chart.head_rules import head_inside, heads_of_yields
from torchgram.chart.semirings import Semiring
from torchgram.errors import TorchgramError

Listed = Sequence[tuple[int, Sequence[int], Sequence[int]]]


@dataclass(frozen=True)
class RuleForest(HeadForest):
    """Its scores are `scores`, `root` and perhaps `span_scores`. Its parts are yields, each with its head word."""

    tags: list[list[int]]
    numbers: dict[HeadRule, int]
    layout: RuleLayout

    def sparse(self) -> bool:
        return True

    def select(self, sentences: list[int]) -> Self:
        return replace(super().select(sentences), tags=[self.tags[number] for number in sentences])

    def new_probe(self) -> Float[Tensor, "batch n+1 n+1 n"]:
        return self.example.new_zeros(len(self.tags), self.choices, self.choices, self.longest).requires_grad_()

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, plain: bool = False) -> Tensor:
        if (spans := self.scores.get("span_scores")) is not None:
            probe = spans.expand(-1, -1, -1, self.longest) if probe is None else spans + probe
        plan = make_head_plan(self.tags, self.layout.most_dependents, self.mask, device=self.example.device)
        return head_inside(semiring, self.layout, self.scores["scores"], self.scores["root"], plan, probe)

    def assemble(self, parts: Int[Tensor, "count batch n+1 n+1"]) -> Heads:
        yields = defaultdict(list)
        used = zip((parts >= 0).nonzero().tolist(), parts[parts >= 0].tolist(), strict=True)
        for (tree, sentence, start, end), word in used:
            yields[tree, sentence].append((start, end, word))
        heads = torch.full((*parts.shape[:2], self.longest), -1)
        for (tree, sentence), each in yields.items():
            heads[tree, sentence, : len(each)] = torch.tensor(heads_of_yields(each))
        return heads.to(parts.device)

    def _rule_numbers(self, tags: list[int], heads: list[int]) -> list[int]:
        """Each word's rule; -1 for one that the grammar lacks."""
        sides: list[tuple[list[int], list[int]]] = [([], []) for _ in tags]
        for word, head in enumerate(heads):
            if 0 < head <= len(tags):
                sides[head - 1][word >= head].append(tags[word])
        found = [
            self.numbers.get((tag, tuple(left), tuple(right)), -1)
            for tag, (left, right) in zip(tags, sides, strict=True)
        ]
        return found + [-1] * (self.longest - len(tags))

    def word_scores(self, heads: Heads) -> Float[Tensor, "count batch n"]:
        numbers = [list(map(self._rule_numbers, self.tags, each)) for each in heads.tolist()]
        tags = heads.new_tensor([each + [0] * (self.longest - len(each)) for each in self.tags])
        sentence = torch.arange(len(tags), device=heads.device)[:, None]
        rules = pick(
            pad(self.scores["scores"], (0, 1), value=-math.inf), sentence, heads.new_tensor(numbers).view_as(heads)
        )
        return rules + pick(self.scores["root"], sentence, tags).where(heads == 0, 0)


def _read_rules(rules: Listed) -> tuple[HeadRule, ...]:
    try:
        number = operator.index
        return tuple((number(head), tuple(map(number, left)), tuple(map(number, right))) for head, left, right in rules)
    except (TypeError, ValueError):
        raise TorchgramError(
            "rules must be a list of (head tag, [left tags], [right tags]), with tags as numbers"
        ) from None


@lru_cache(maxsize=4)
def _lay_out(rules: tuple[HeadRule, ...], tags: int) -> tuple[dict[HeadRule, int], RuleLayout]:
    """Training brings the same rules at every step."""
    numbers: dict[HeadRule, int] = {}
    for number, (head, left, right) in enumerate(rules):
        if not all(0 <= tag < tags for tag in (head, *left, *right)):
            raise TorchgramError(f"rules[{number}] has a tag outside 0 to {tags - 1}, the tags that root scores")
        if numbers.setdefault((head, left, right), number) != number:
            raise TorchgramError(f"rules[{number}] repeats rules[{numbers[head, left, right]}]")
    with torch.inference_mode(False):
        return numbers, RuleLayout(rules, tags)


class DependencyGrammarDistribution(TreeDistribution):
    """Projective dependency trees under whole rules. A tree gives each word's head, from 1, or 0 for the root.

    A rule is a head's tag with the tags of all its left and all its right dependents, in the order of the
    sentence. `scores` scores the rules and `root` the root's tag; both are shared unless they have a batch axis.
    `marginals[sentence, start, end, word]` is the probability that the word, from 0, has that yield.
    `mask` says which spans of two or more words may be a yield, and `span_scores` adds to the score of each.
    """

    def __init__(
        self,
        tags: Int[Tensor, "batch n"],
        rules: Listed,
        scores: Float[Tensor, "*batch rules"],
        root: Float[Tensor, "*batch tags"],
        lengths: inputs.Lengths = None,
        *,
        mask: Bool[Tensor, "batch n+1 n+1"] | None = None,
        span_scores: Float[Tensor, "batch n+1 n+1 *n"] | None = None,
    ) -> None:
        inputs.check_scores(scores=scores, root=root)
        inputs.check_tensor("tags", tags, "whole numbers")
        inputs.check_shape("tags", tags, "[batch, n]", (None, None))
        (batch, longest), listed, device = tags.shape, _read_rules(rules), scores.device
        if not listed:
            raise TorchgramError("rules must have at least one rule")
        tables = {
            "scores": inputs.batched("scores", scores, "rules", batch, (len(listed),)),
            "root": inputs.batched("root", root, "tags", batch, (None,)),
        }
        lengths = inputs.read_lengths(lengths, batch, longest)
        sentences = [each[:length] for each, length in zip(tags.tolist(), lengths, strict=True)]
        if not all(0 <= tag < root.shape[-1] for each in sentences for tag in each):
            raise TorchgramError(f"tags must be from 0 to {root.shape[-1] - 1}, the tags that root scores")
        real = {}
        if span_scores is not None:
            tables["span_scores"] = inputs.read_span_scores(span_scores, tags.to(device), longest, "n")
            real["span_scores"] = inputs.real_spans(lengths, longest, device)
            if span_scores.dim() == 4:
                end = torch.arange(longest + 1, device=device)[:, None]
                word = end[:-1, 0]
                real["span_scores"] = real["span_scores"][..., None] & (end[..., None] <= word) & (word < end)
        mask = inputs.read_mask(mask, batch, longest, device)
        grammar = _lay_out(listed, root.shape[-1])
        super().__init__(RuleForest(inputs.own_copies(tables, real), lengths, mask, longest, sentences, *grammar))
