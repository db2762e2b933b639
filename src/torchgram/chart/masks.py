"""Span masks: which spans of a batch of sentences may be constituents."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Bool
from torch import Tensor

Span = tuple[int, int]
#: Given sentence numbers, starts and widths, says which of those spans are admissible.
Mask = Callable[[np.ndarray, np.ndarray, np.ndarray | int], Bool[np.ndarray, " spans"]]


def bracket_mask(lengths: Sequence[int], brackets: Sequence[Iterable[Span]]) -> Mask:
    """Admit the spans that cross no bracket, in space linear in the sentences' length."""
    offsets = np.cumsum([0, *(length + 1 for length in lengths)])
    # A span that starts inside a bracket must end within it; one that ends inside must start within it.
    last_end = np.full(offsets[-1], np.iinfo(np.int32).max)
    first_start = np.zeros(offsets[-1], dtype=np.int64)
    for offset, spans in zip(offsets.tolist(), brackets, strict=False):
        ordered = sorted(spans)
        for start, end in ordered:
            first_start[offset + start + 1 : offset + end] = start
        for start, end in sorted(ordered, key=lambda span: -span[1]):
            last_end[offset + start + 1 : offset + end] = end

    def admits(sentence: np.ndarray, start: np.ndarray, width: np.ndarray | int) -> np.ndarray:
        position = offsets[sentence] + start
        return (start + width <= last_end[position]) & (start >= first_start[position + width])

    return admits


def tensor_mask(allowed: Bool[Tensor, "batch n+1 n+1"]) -> Mask:
    """Admit the spans for which `allowed[sentence, start, end]` is true."""
    table = allowed.cpu().numpy()
    return lambda sentence, start, width: table[sentence, start, start + width]


def admissible_work(length: int, brackets: Iterable[Span] = ()) -> tuple[int, int]:
    """How many spans and how many splits of them are admissible under nested brackets."""
    children = {(0, length): length}
    enclosing = [(0, length)]
    for start, end in sorted(set(brackets) - {(0, length)}, key=lambda span: (span[0], -span[1])):
        while enclosing[-1][1] < end:
            enclosing.pop()
        children[enclosing[-1]] -= end - start - 1
        children[start, end] = end - start
        enclosing.append((start, end))
    # The admissible spans are the runs of a bracket's children.
    spans = length + sum(count * (count - 1) // 2 for count in children.values())
    return spans, sum((count**3 - count) // 6 for count in children.values() if count > 0)
