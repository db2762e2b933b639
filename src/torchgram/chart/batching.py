"""Cutting a corpus into batches that fit a memory budget."""

from collections.abc import Sequence


def cut_batches(lengths: Sequence[int], costs: Sequence[int], budget: int) -> list[list[int]]:
    """Sentence numbers, shortest first, in runs whose costs sum to at most `budget`.

    A sentence that alone exceeds the budget is a batch of its own.
    """
    batches: list[list[int]] = []
    spent = 0
    for number in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or spent + costs[number] > budget:
            batches.append([])
            spent = 0
        batches[-1].append(number)
        spent += costs[number]
    return batches
