"""What the forests of dependency trees share. A tree is each word's head, counting from 1, or 0 for the root."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchgram.chart.distributions.forest import Forest
from torchgram.chart.distributions.inputs import real_words

Heads = Int[Tensor, "count batch n"]


@dataclass(frozen=True)
class HeadForest(Forest):
    """Projective trees with one root. The mask and any `span_scores` apply to each word's yield."""

    longest: int

    @abstractmethod
    def word_scores(self, heads: Heads) -> Float[Tensor, "count batch n"]:
        """What each word adds to the score of a tree, span scores aside; anything for padding or a broken tree."""

    @property
    def sites(self) -> Bool[Tensor, "batch n"]:
        return real_words(self.lengths, self.longest, self.example.device)

    @property
    def choices(self) -> int:
        return self.longest + 1

    def score(self, trees: Heads) -> Float[Tensor, "count batch"]:
        real, word = self.sites, torch.arange(self.longest, device=trees.device)
        # below[..., h, w] says that w is h or a descendant of it; each squaring doubles the depth.
        below = ((trees.unsqueeze(-2) == word[:, None] + 1) | (word == word[:, None])).float()
        for _ in range(self.longest.bit_length()):
            below = (below @ below).sign()
        start, end, size = below.argmax(-1), (below * (word + 1)).amax(-1).long(), below.sum(-1)
        sentence = torch.arange(len(real), device=trees.device)[:, None]
        sound = size == end - start
        if self.mask is not None:
            sound &= self.mask[sentence, start, end] | (size == 1)
        root = trees == 0
        whole = (root.sum(-1) == 1) & ((size * root).sum(-1) == real.sum(-1)) & (sound | ~real).all(-1)
        scores = self.word_scores(trees)
        if "span_scores" in self.scores:
            spans = self.scores["span_scores"]
            scores = scores + spans[sentence, start, end, word % spans.shape[-1]]
        return scores.masked_fill(~real, 0).sum(-1).masked_fill(~whole, -math.inf)
