"""The corpus as the rules have rewritten it, and the contexts of its frequent sequences."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array, vstack

from torchgram.models.cdc.partial_parse import PartialParser
from torchgram.models.cdc.rules import BOUNDARY, CountedRules


def tally(keys: Int[np.ndarray, " n"], rows: int, columns: int) -> csr_array:
    """How often each `row * columns + column` occurs."""
    if rows * columns > 4 * len(keys):
        cells, counts = np.unique(keys, return_counts=True)
    else:
        counts = np.bincount(keys)
        cells = np.flatnonzero(counts)
        counts = counts[cells]
    return csr_array((counts, cells % columns, cells.searchsorted(np.arange(rows + 1) * columns)), (rows, columns))


class Sequences(NamedTuple):
    symbols: list[tuple[int, ...]]
    #: A row for each sequence. Column `before * tags + after` counts it between those two tags.
    contexts: csr_array


@dataclass(frozen=True)
class Text:
    #: The corpus as it was, with `BOUNDARY` around each sentence. Contexts always come from here.
    tags: Int[np.ndarray, " tokens"]
    #: The number of tags there may be, `BOUNDARY` among them.
    tag_count: int
    #: The pieces that it now consists of, and where among the tags each begins.
    symbols: Int[np.ndarray, " pieces"]
    starts: Int[np.ndarray, " pieces"]

    @classmethod
    def of(cls, tags: Int[np.ndarray, " tokens"], tag_count: int) -> Self:
        return cls(tags, tag_count, tags, np.arange(len(tags), dtype=np.int32))

    def commonest_pair(self) -> int:
        """The count of the most frequent two tags in a row."""
        pairs = np.bincount(self.tags[:-1] * self.tag_count + self.tags[1:], minlength=self.tag_count**2)
        return int(pairs.reshape(self.tag_count, -1)[1:, 1:].max())

    def frequent_sequences(self, threshold: int) -> Sequences:
        """All that occur `threshold` times within sentences. Only a frequent one can grow into another."""
        size, cells = int(self.symbols.max()) + 1, self.tag_count**2
        before, after = self.tags[self.starts - 1] * self.tag_count, self.tags[self.starts]
        found: list[tuple[int, ...]] = []
        contexts = [csr_array((0, cells), dtype=np.int64)]
        # Each occurrence of a sequence of the current length: which it is, the tag before it, and where it ends.
        current: list[tuple[int, ...]] = [()]
        keys, ends = self.symbols, np.arange(len(self.symbols), dtype=np.int32)
        while True:
            frequent = np.bincount(keys, minlength=len(current) * size) >= threshold
            frequent[BOUNDARY::size] = False
            current = [(*current[key // size], key % size) for key in np.flatnonzero(frequent).tolist()]
            if not current:
                return Sequences(found, vstack(contexts, format="csr"))
            kept = np.flatnonzero(frequent.take(keys))
            which, before, ends = (frequent.cumsum() - 1).take(keys.take(kept)), before.take(kept), ends.take(kept) + 1
            found += current
            contexts.append(tally(which * cells + (before + after.take(ends)), len(current), cells))
            keys = which * size + self.symbols.take(ends)

    def rewritten(self, rules: CountedRules) -> tuple[Self, Int[np.ndarray, " rules"]]:
        """The text in its shortest description, and how often that took each rule. Earlier phrases stay whole."""
        symbols, starts, uses = [], [], np.zeros(len(rules.productions), np.int64)
        for parse in PartialParser(rules).parse(self.symbols):
            symbols.append(parse.symbols.astype(np.int32))
            starts.append(self.starts[parse.starts])
            uses += np.bincount(parse.phrases.rule, minlength=len(uses))
        return type(self)(self.tags, self.tag_count, np.concatenate(symbols), np.concatenate(starts)), uses

    def piece_counts(self, symbols: int) -> Int[np.ndarray, " symbols"]:
        return np.bincount(self.symbols[1:], minlength=symbols)
