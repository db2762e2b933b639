"""The distribution over projective dependency trees scored by arcs and by valence."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchgram.chart.distributions import inputs
from torchgram.chart.distributions.base import TreeDistribution
from torchgram.chart.distributions.heads import HeadForest, Heads
from torchgram.chart.eisner import eisner_inside
from torchgram.chart.semirings import Semiring


class ValenceForest(HeadForest):
    """Its scores are `arcs`, and perhaps `valence` and `span_scores`."""

    def sparse(self) -> bool:
        return False

    def spread(self) -> float:
        # Each cell holds one weight.
        return 0

    def inside(self, semiring: Semiring, probe: Tensor | None = None, *, plain: bool = False) -> Tensor:
        arcs = self.scores["arcs"] if probe is None else self.scores["arcs"] + probe
        spans = self.scores.get("span_scores")
        return eisner_inside(
            semiring,
            arcs[..., 1:].mT,
            arcs[..., 0],
            torch.tensor(self.lengths, device=arcs.device),
            valence=self.scores.get("valence"),
            allowed=self.mask,
            span_scores=None if spans is None else spans[..., 0],
        )

    def word_scores(self, heads: Heads) -> Float[Tensor, "count batch n"]:
        word = torch.arange(self.longest, device=heads.device)
        scores = self.scores["arcs"][torch.arange(len(self.lengths), device=heads.device)[:, None], word, heads]
        if "valence" not in self.scores:
            return scores
        governs = heads.unsqueeze(-2) == word[:, None] + 1
        dependents = torch.stack([governs.tril(-1).sum(-1), governs.triu(1).sum(-1)], -1)
        first = dependents.clamp_max(1)
        # How often each side stops and goes on before it has a dependent, and how often after.
        decisions = torch.stack([1 - first, first, first, dependents - first], -1).unflatten(-1, (2, 2))
        return scores + (decisions * self.scores["valence"].where(decisions > 0, 0)).sum((-3, -2, -1))


class DMVDistribution(TreeDistribution):
    """Projective dependency trees with one root. A tree gives each word's head, counting from 1, or 0 for the root.

    `arcs[sentence, word, head]` numbers heads in the same way, and so do the marginals.
    `valence[sentence, word, left or right, has a dependent there, stop or go]` scores each decision of a
    word, outwards on each side; without it this is the arc-factored model. `mask` says which spans of two or
    more words may be a word's yield, and `span_scores` adds to the score of each yield.
    """

    def __init__(
        self,
        arcs: Float[Tensor, "batch n n+1"],
        valence: Float[Tensor, "batch n 2 2 2"] | None = None,
        lengths: inputs.Lengths = None,
        *,
        mask: Bool[Tensor, "batch n+1 n+1"] | None = None,
        span_scores: Float[Tensor, "batch n+1 n+1"] | None = None,
    ) -> None:
        scores = {"arcs": arcs} if valence is None else {"arcs": arcs, "valence": valence}
        inputs.check_scores(**scores)
        inputs.check_shape("arcs", arcs, "[batch, n, n+1]", (None, None, None))
        batch, longest = arcs.shape[:2]
        inputs.check_shape("arcs", arcs, "[batch, n, n+1]", (batch, longest, longest + 1))
        if valence is not None:
            inputs.check_shape("valence", valence, "[batch, n, 2, 2, 2]", (batch, longest, 2, 2, 2))
        lengths = inputs.read_lengths(lengths, batch, longest)
        words = inputs.real_words(lengths, longest, arcs.device)
        real = {
            "arcs": words[..., None] & torch.nn.functional.pad(words, (1, 0), value=True)[:, None],
            "valence": words,
        }
        real["arcs"].diagonal(1, 1, 2).fill_(False)
        if span_scores is not None:
            scores["span_scores"] = inputs.read_span_scores(span_scores, arcs)
            real["span_scores"] = inputs.real_spans(lengths, longest, arcs.device)
        mask = inputs.read_mask(mask, batch, longest, arcs.device)
        super().__init__(ValenceForest(inputs.own_copies(scores, real), lengths, mask, longest))
