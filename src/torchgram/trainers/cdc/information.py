"""Mutual information, in bits, between the tag before a sequence and the tag after it."""

import numpy as np
from jaxtyping import Int

from torchgram.models.cdc.rules import BOUNDARY


def mutual_information(table: Int[np.ndarray, "before after"]) -> float:
    """The maximum-likelihood estimate, which is too high where counts are few."""
    before, after = table.nonzero()
    counts, total = table[before, after], float(table.sum())
    return float(counts @ np.log2(counts * total / table.sum(1)[before] / table.sum(0)[after]) / total)


def corrected_information(table: Int[np.ndarray, "before after"], generator: np.random.Generator) -> float:
    """Less the estimate from as large a sample in which the two tags are independent."""
    before, after = (sums[sums > 0] / sums.sum() for sums in (table.sum(1), table.sum(0)))
    sample = generator.multinomial(table.sum(), np.outer(before, after).ravel())
    return mutual_information(table) - mutual_information(sample.reshape(len(before), len(after)))


class ExpectedInformation:
    """What the tags around any stretch of a sentence share, by the distance between them."""

    def __init__(self, tags: Int[np.ndarray, " tokens"], tag_count: int, seed: int) -> None:
        self.tags, self.tag_count, self.seed = tags, tag_count, seed
        #: The number of the sentence that each position is in or, for a boundary, before.
        self.sentences = np.cumsum(tags == BOUNDARY, dtype=np.int32)
        #: The greatest distance within a sentence: from one of its boundaries to the other.
        self.furthest = int(np.diff(np.flatnonzero(tags == BOUNDARY)).max())
        self.known: dict[int, float] = {}

    def pairs(self, distance: int) -> Int[np.ndarray, "before after"]:
        """Either tag may be a boundary, but there is none between them."""
        before, after = self.tags[:-distance], self.tags[distance:]
        within = self.sentences[: len(before)] == self.sentences[distance - 1 : -1]
        cells = np.bincount((before * self.tag_count + after)[within], minlength=self.tag_count**2)
        return cells.reshape(self.tag_count, self.tag_count)

    def at(self, distance: int) -> float:
        if distance not in self.known:
            generator = np.random.default_rng([self.seed, 0, distance])
            self.known[distance] = corrected_information(self.pairs(distance), generator)
        return self.known[distance]
