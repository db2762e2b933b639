"""A forest: all the trees of a batch of sentences, packed as scores and a recursion over them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchgram.chart.semirings import Semiring


@dataclass(frozen=True)
class Forest(ABC):
    """A tree makes at most one choice at each site: a symbol for a span, or a head for a word."""

    #: Log-weights by name. The first axis is the batch's, or has size 1 for what all sentences share.
    scores: dict[str, Tensor]
    lengths: list[int]
    mask: Bool[Tensor, "batch n+1 n+1"] | None

    @property
    @abstractmethod
    def sites(self) -> Bool[Tensor, "batch ..."]:
        """Which sites are in their sentence, and not padding."""

    @property
    @abstractmethod
    def choices(self) -> int: ...

    @abstractmethod
    def inside(
        self, semiring: Semiring, probe: Float[Tensor, "batch ..."] | None = None, *, plain: bool = False
    ) -> Float[Tensor, "batch ..."]:
        """The semiring's sum over each sentence's trees. `probe` adds to the scores of their parts."""

    @abstractmethod
    def score(self, trees: Int[Tensor, "count batch *sites"]) -> Float[Tensor, "count batch"]:
        """The log-weight of trees that have -1 in their padding; -inf for one that is not in the forest."""

    @abstractmethod
    def sparse(self) -> bool:
        """Whether rules are missing, so that one symbol's weight may fall ever further behind another's."""

    def spread(self) -> float:
        """How far apart, in nats, the weights in one cell of the chart can be if no rule is missing."""
        total = 0.0
        for scores in map(Tensor.detach, self.scores.values()):
            low, high = map(float, scores.aminmax())
            if high > -math.inf:
                total += high - (low if low > -math.inf else float(scores.nan_to_num(neginf=high).min()))
        return total

    def unambiguous(self) -> "Forest":
        """The same trees, with one derivation each."""
        return self

    @property
    def example(self) -> Tensor:
        """A tensor with the dtype and device of all the scores."""
        return next(iter(self.scores.values()))

    def new_probe(self) -> Float[Tensor, "batch ..."]:
        """A zero for each part that has a marginal: unless a subclass says otherwise, each choice at each site."""
        return self.example.new_zeros(*self.sites.shape, self.choices).requires_grad_()

    def assemble(self, parts: Int[Tensor, "count batch ..."]) -> Int[Tensor, "count batch *sites"]:
        """Trees, from where they lie on the probe's last axis."""
        return parts

    def with_scores(self, scores: Sequence[Tensor]) -> Self:
        return replace(self, scores=dict(zip(self.scores, scores, strict=True)))

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self.with_scores([change(each) for each in self.scores.values()])

    def select(self, sentences: list[int]) -> Self:
        return replace(
            self.map(lambda scores: scores if len(scores) == 1 else scores[sentences]),
            lengths=[self.lengths[number] for number in sentences],
            mask=None if self.mask is None else self.mask[sentences],
        )


def pick(scores: Float[Tensor, "#batch ..."], sentence: Int[Tensor, " items"], *index: Tensor) -> Tensor:
    """Index scores that the sentences may share."""
    return scores[(sentence % len(scores), *index)]
