"""A batch's triples as the kernel takes them, and its planner, which lists them faster than NumPy does."""

import copy
import ctypes
import heapq
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from torchgram.chart.native.calls import address, structure

Numbers = Int[np.ndarray, " count"]


class Triples(NamedTuple):
    """The admissible (parent, left, right) triples of a batch. Spans are numbered from 1, leaves first; 0 is none.

    A *level* is a run of spans of one width. A *group* is a run of leaves and a run of levels that needs nothing from
    any other, so threads can take different groups. Each array of firsts ends with the number after the last.
    """

    #: For each leaf, a token that it stands for, counting through all the sentences.
    leaves: Numbers
    #: The number of each whole sentence.
    roots: Numbers
    #: The (sentence, start, end) of each span. A shared span names one of those that it stands for.
    places: Int[np.ndarray, "spans 3"]
    #: The height of each span's tallest tree, with 0 for a leaf.
    heights: Numbers
    #: Where each span's splits begin in `left` and `right`, which hold the numbers of the children.
    first_split: Numbers
    left: Numbers
    right: Numbers
    #: The first span of each level, and the first level and first leaf of each group.
    first_span: Numbers
    first_level: Numbers
    first_leaf: Numbers


def enumerate_triples(
    library: ctypes.CDLL,
    lengths: Int[np.ndarray, " batch"],
    groups: Int[np.ndarray, " batch"],
    admitted: Bool[np.ndarray, " spans"] | None,
    slots: Int[np.ndarray, " tokens"],
    terminals: Int[np.ndarray, " tokens"] | None,
) -> Triples:
    """`groups` gives each sentence's group. `admitted[slots[token] + width]` is the mask."""
    batch, tokens = len(lengths), int(lengths.sum())
    first_token, order = np.cumsum([0, *lengths], dtype=np.int64), np.argsort(groups, kind="stable")
    first_sentence = np.cumsum([0, *np.bincount(groups)], dtype=np.int64)
    if lengths.min() < 1 or (admitted is not None and slots[-1] + 2 != len(admitted)):
        raise RuntimeError("the planner needs sentences of at least one token, and a mask on all their spans")
    arguments = structure(
        batch,
        len(first_sentence) - 1,
        address(first_token, np.int64, batch + 1),
        address(order, np.int64, batch),
        address(first_sentence, np.int64, len(first_sentence)),
        address(terminals, np.int64, tokens),
        address(admitted, np.bool_, int((lengths * (lengths + 1) // 2).sum())),
        address(slots, np.int64, tokens),
    )
    sizes, joined = structure(*[0] * len(Triples._fields)), None
    if not (planner := library.torchgram_plan(arguments, sizes)):
        raise MemoryError("the planner could not allocate memory")
    try:
        joined = np.empty(sum(sizes), dtype=np.int32)
    finally:
        library.torchgram_take_plan(planner, address(joined, np.int32, sum(sizes)))
    triples = Triples(*np.split(joined, np.cumsum(sizes)[:-1]))
    return triples._replace(places=triples.places.reshape(-1, 3))


def _rises(firsts: Numbers, start: int, end: int) -> bool:
    return bool(firsts[0] == start and firsts[-1] == end and (firsts[1:] >= firsts[:-1]).all())


def checked_rows(rows: Int[np.ndarray, " count"], size: int) -> Numbers:
    """Rows of a table of this size, as the kernel takes them."""
    if rows.min() < 0 or rows.max() >= size:
        raise RuntimeError("the plan has an index out of range")
    return np.ascontiguousarray(rows, np.int32)


class CheckedPlan:
    """Triples whose every index has been checked, with each span's row in a table of `score_rows` span scores."""

    def __init__(
        self, library: ctypes.CDLL, triples: Triples, score_row: Numbers, score_rows: int, longest: int
    ) -> None:
        self.triples, self.score_row, self.score_rows, self.longest = triples, score_row, score_rows, longest
        self.spans, self.leaves, self.groups = len(triples.heights), len(triples.leaves), len(triples.first_leaf) - 1
        splits, levels, scored = len(triples.left), len(triples.first_span) - 1, score_row[self.leaves + 1 :]
        addresses = self.addresses()
        if not (
            _rises(triples.first_split, 0, splits)
            and _rises(triples.first_span, self.leaves + 1, self.spans)
            and _rises(triples.first_level, 0, levels)
            and _rises(triples.first_leaf, 1, self.leaves + 1)
            and ((scored >= 0) & (scored < score_rows)).all()
            and library.torchgram_plan_is_sound(addresses, longest)
        ):
            raise RuntimeError("the plan has an index out of range")

    def with_score_rows(self, score_row: Int[np.ndarray, " spans"], score_rows: int) -> "CheckedPlan":
        """The same triples with another table of span scores, in which the leaves have rows too."""
        plan = copy.copy(self)
        plan.score_row, plan.score_rows = checked_rows(score_row, score_rows), score_rows
        return plan

    def addresses(self) -> ctypes.Array:
        """The `Plan` of chart.hpp, for one call."""
        triples = self.triples
        arrays = [
            (triples.first_split, self.spans + 1),
            (triples.left, len(triples.left)),
            (triples.right, len(triples.left)),
            (triples.first_span, len(triples.first_span)),
            (triples.first_level, self.groups + 1),
            (triples.first_leaf, self.groups + 1),
            (self.score_row, self.spans),
        ]
        starts = [address(array, np.int32, size) for array, size in arrays]
        return structure(self.spans, self.leaves, self.groups, *starts)

    @cached_property
    def pairs_of_leaves(self) -> Int[np.ndarray, "3 spans"]:
        """The numbers of the spans of two tokens, and of their left and right leaves."""
        spans = np.flatnonzero(self.triples.heights == 1)
        splits = self.triples.first_split[spans]
        return np.stack([spans, self.triples.left[splits], self.triples.right[splits]])

    def group_costs(self, per_span: int, per_split: int) -> Numbers:
        spans = self.triples.first_span[self.triples.first_level].astype(np.int64)
        return per_span * np.diff(spans) + per_split * np.diff(self.triples.first_split[spans].astype(np.int64))


def deal(costs: Numbers, threads: int) -> list[Numbers]:
    """Each thread's groups: the costliest first, each to whoever has least. A fixed deal keeps sums reproducible."""
    loads: list[tuple[int, int, list[int]]] = [(0, thread, []) for thread in range(min(threads, len(costs)))]
    for group in np.argsort(-costs, kind="stable").tolist():
        load, thread, groups = loads[0]
        groups.append(group)
        heapq.heapreplace(loads, (load + int(costs[group]), thread, groups))
    return [np.array(groups, dtype=np.int32) for *_, groups in loads]
