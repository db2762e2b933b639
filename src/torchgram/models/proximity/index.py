"""The frequency of every category string of a corpus, from one sorted number a token."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int


def _suffix_ranks(text: Int[np.ndarray, " size"]) -> Int[np.ndarray, " size"]:
    """Each suffix's place in sorted order, by doubling the length of the prefixes that are compared."""
    distinct, ranks = np.unique(text, return_inverse=True)
    width = 1
    while len(distinct) < len(text):
        distinct, ranks = np.unique(ranks * len(text) + np.roll(ranks, -width), return_inverse=True)
        width *= 2
    return ranks


class StringIndex:
    """A suffix array that keeps, for each suffix, its first category and the rank of the rest.

    The suffixes that begin with a string are one range of ranks. Those that begin with one more category
    in front of it are found from that range by two binary searches.
    """

    def __init__(self, categories: Int[np.ndarray, " tokens"], lengths: Int[np.ndarray, " sentences"]) -> None:
        # Each sentence ends in a mark of its own: no string spans two, and sorting never looks past one.
        text = np.insert(categories.astype(np.int64), np.cumsum(lengths), -1 - np.arange(len(lengths)))
        self._keys = np.sort(text * len(text) + np.roll(_suffix_ranks(text), -1))

    def frequencies(self, sentence: Sequence[int]) -> Int[np.ndarray, "length length"]:
        """At [first, last], how often the corpus has `sentence[first : last + 1]`. Zero below the diagonal."""
        length, size = len(sentence), len(self._keys)
        offsets, table = np.asarray(sentence, np.int64) * size, np.zeros((length, length), np.int64)
        ranges = np.tile([[0], [size]], length + 1)
        for width in range(length):
            ranges = self._keys.searchsorted(offsets[: length - width] + ranges[:, 1:])
            counts = ranges[1] - ranges[0]
            if not counts.any():
                break
            np.fill_diagonal(table[:, width:], counts)
        return table
