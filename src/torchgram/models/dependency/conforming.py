"""The rules that conform to sentences: those that some complete parse uses.

Each sentence is parsed with its positions as tags. A candidate is then a word with some others as its
dependents, of which there are polynomially many, and it is used if its expected count is above 0.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations, groupby

import torch

from torchgram.chart.head_layout import HeadRule, RuleLayout, make_head_plan
from torchgram.chart.head_rules import head_inside
from torchgram.chart.probabilities import PROBABILITIES
from torchgram.corpus.sentence import Sentence
from torchgram.corpus.vocabulary import Vocabulary
from torchgram.errors import TorchgramError
from torchgram.models.headed import ROOT, allowed_yields


def _check_count(count: int, limit: int, cause: str) -> None:
    if count > limit:
        raise TorchgramError(
            f"{cause}, over model.rule_limit={limit}; lower model.max_rhs or the longest sentence's length, "
            "or raise the limit. trainer=curriculum needs far fewer rules at once than the other trainers"
        )


class _Candidates:
    """All the rules over the positions of a sentence of one length."""

    def __init__(self, length: int, most_dependents: int) -> None:
        self.most_dependents = most_dependents
        self.rules = [
            (chosen[at], chosen[:at], chosen[at + 1 :])
            for size in range(1, min(most_dependents + 1, length) + 1)
            for chosen in combinations(range(length), size)
            for at in range(size)
        ]
        self.sides = {side for _, left, right in self.rules for side in (left, right)}
        self.layout = RuleLayout(self.rules, length)
        self.unbracketed = make_head_plan([range(length)], most_dependents)

    def used(self, sentence: Sentence, tags: Sequence[int], available: Callable[[HeadRule], bool]) -> list[HeadRule]:
        """Each conforming rule, once for each token that can be its head."""
        spelt = {side: tuple(tags[at] for at in side) for side in self.sides}
        rules = [(tags[head], spelt[left], spelt[right]) for head, left, right in self.rules]
        rules += [(ROOT, (), (tag,)) for tag in tags]
        verdicts = {rule: 0.0 if available(rule) else -math.inf for rule in set(rules)}
        allowed = allowed_yields([sentence])
        plan = (
            self.unbracketed if allowed is None else make_head_plan([range(len(tags))], self.most_dependents, allowed)
        )
        with torch.enable_grad():
            scores = torch.tensor([[verdicts[rule] for rule in rules]], dtype=torch.float64, requires_grad=True)
            total = head_inside(PROBABILITIES, self.layout, scores[:, : -len(tags)], scores[:, -len(tags) :], plan)
            (uses,) = torch.autograd.grad(total, scores)
        words = [*(head for head, _, _ in self.rules), *range(len(tags))]
        return [rule for _, rule in {(words[at], rules[at]) for at in (uses[0] > 0).nonzero()[:, 0].tolist()}]


def conforming_counts(
    sentences: Sequence[Sentence],
    vocabulary: Vocabulary,
    max_rhs: int,
    available: Callable[[HeadRule], bool],
    limit: int,
) -> Counter[HeadRule]:
    """The counts of equation 1, over parses that use only `available` rules and cross no bracket."""
    longest = max(map(len, sentences), default=0)
    candidates = sum(size * math.comb(longest, size) for size in range(1, min(max_rhs, longest) + 1))
    _check_count(candidates, limit, f"a sentence of {longest} tokens has {candidates:,} candidate rules")
    counts: Counter[HeadRule] = Counter()
    for length, group in groupby(sorted(sentences, key=len), len):
        positional, known = _Candidates(length, max_rhs - 1), {}
        for sentence in group:
            tags = tuple(vocabulary.encode(sentence))
            if (key := (tags, sentence.spans)) not in known:
                known[key] = positional.used(sentence, tags, available)
            counts.update(known[key])
            _check_count(len(counts), limit, f"{len(counts):,} rules conform to sentences of up to {length} tokens")
    return counts
