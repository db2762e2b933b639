"""The probabilities of terminals under preterminals. They are one flat table, with an *entry* for each pair of a
terminal and a tag that training saw, under each of that tag's preterminals."""

import math
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchgram.models.treebank.latent.lexicon import Lexicon

#: How many tokens the class above is worth, in estimating which of a tag's preterminals a word or a class prefers.
_WORD_PRIOR, _CLASS_PRIOR = 0.3, 1.0
#: Added to the tokens of each class, since a new word may fall into one that no rare word ended in.
_CLASS_TOKENS = 0.1


class Emissions(nn.Module):
    """The layout of the table, and the arithmetic on it. It has no parameters of its own."""

    tag: Int[Tensor, " preterminals"]
    pair: Int[Tensor, " entries"]
    preterminal: Int[Tensor, " entries"]
    parent: Int[Tensor, " entries"]

    def __init__(self, lexicon: Lexicon, tags: Int[np.ndarray, " preterminals"]) -> None:
        super().__init__()
        self.pairs, sizes = lexicon.pairs, np.bincount(tags)
        first_preterminal, widths = sizes.cumsum() - sizes, sizes[self.pairs.tag]
        first_entry, pair = widths.cumsum() - widths, np.repeat(np.arange(len(widths)), widths)
        place = np.arange(len(pair)) - first_entry[pair]
        indices = {
            "tag": tags,
            "pair": pair,
            "preterminal": first_preterminal[self.pairs.tag[pair]] + place,
            "parent": first_entry[self.pairs.parent[pair]] + place,
        }
        for name, values in indices.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
        #: Each preterminal's tag, and its place among those of its tag.
        self.tag_of, self.place = tags, np.arange(len(tags)) - first_preterminal[tags]
        #: Where the entries of each pair begin, and those of each terminal, with their end.
        self.pair_entries = first_entry
        self.terminal_entries = np.searchsorted(self.pairs.terminal[pair], np.arange(len(lexicon) + 1))
        #: For each entry, its pair's tokens and its own share of them if they were divided evenly.
        self.tokens, self.even_share = torch.from_numpy(self.pairs.tokens[pair]), torch.from_numpy(1 / widths[pair])
        bounds = np.searchsorted(pair, self.pairs.levels).tolist()
        #: The entries of the classes of each depth, and last those of the words.
        self.levels = [slice(start, end) for start, end in pairwise(bounds)]

    def __len__(self) -> int:
        return len(self.pair)

    @staticmethod
    def _totals(values: Float[Tensor, " entries"], groups: Int[Tensor, " entries"]) -> Float[Tensor, " entries"]:
        """For each entry, the sum over its group. There are never more groups than entries."""
        return torch.zeros_like(values).index_add(0, groups, values).index_select(0, groups)

    def normalize(self, scores: Float[Tensor, " entries"]) -> Float[Tensor, " entries"]:
        """log P(terminal | preterminal), from the logs of counts."""
        return scores - self._totals(scores.exp(), self.preterminal).log()

    def affinities(self, scores: Float[Tensor, " entries"]) -> Float[Tensor, " entries"]:
        """log P(terminal | preterminal) - log P(terminal | tag), from the logs of counts."""
        counts = scores.exp()
        given_tag = self._totals(counts, self.pair) / self._totals(counts, self.tag[self.preterminal])
        return self.normalize(scores) - given_tag.log()

    def leaves(
        self, table: Float[Tensor, " entries"], terminals: Int[Tensor, " words"], back_off: bool = False
    ) -> Float[Tensor, "words preterminals"]:
        """Where a terminal lacks a tag, this is -inf, or with `back_off` the entry of its nearest class that has it."""
        numbers = terminals.cpu().numpy()
        if back_off:
            entries = self.pair_entries[self.pairs.nearest[numbers]][:, self.tag_of] + self.place
            return table.take(torch.from_numpy(entries).to(table.device))
        # A terminal's entries are a run, and most terminals have few.
        first, last = self.terminal_entries[numbers], self.terminal_entries[numbers + 1]
        words = np.repeat(np.arange(len(numbers)), last - first)
        entries = np.arange(len(words)) + (last - (last - first).cumsum())[words]
        words, entries = torch.from_numpy(np.stack([words, entries])).to(table.device)
        places = words * len(self.tag) + self.preterminal.index_select(0, entries)
        nowhere = table.new_full((len(numbers) * len(self.tag),), -math.inf)
        return nowhere.scatter(0, places, table.index_select(0, entries)).view(len(numbers), -1)

    def estimate(self, counts: Float[Tensor, " entries"]) -> Float[Tensor, " entries"]:
        """The logs of smoothed counts, on the CPU.

        Only how a pair divides among its preterminals is taken from `counts`, since a running average soon forgets
        how often a rare word occurs. That division is smoothed towards the one of all the words in its class.
        """
        pair, parent, words = self.pair.cpu(), self.parent.cpu(), self.levels[-1]
        tokens = self.tokens.clone()
        shares = (counts / self._totals(counts, pair)).nan_to_num(0)
        evidence = shares * tokens
        # A word counts once towards its class, however frequent it is.
        evidence.index_add_(0, parent[words], shares[words])
        for level in self.levels[-2:0:-1]:
            evidence.index_add_(0, parent[level], evidence[level].clone())
        totals, smoothed = self._totals(evidence, pair), self.even_share.clone()
        for level in self.levels:
            prior = _WORD_PRIOR if level is words else _CLASS_PRIOR
            smoothed[level] = (evidence[level] + prior * smoothed[parent[level]]) / (totals[level] + prior)
        tokens[: words.start] += _CLASS_TOKENS
        return (tokens * smoothed).log()
