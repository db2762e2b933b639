"""Growing a dependency tree from the root down."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torchgram.corpus.formats.document import LENGTH_LIMIT

Symbol = TypeVar("Symbol")


def grow_tree(
    root: Symbol, dependents: Callable[[Symbol], tuple[Sequence[Symbol], Sequence[Symbol]]]
) -> tuple[list[Symbol], list[int]] | None:
    """The words and their heads, where `dependents` draws a word's left and right ones. None past `LENGTH_LIMIT`."""
    symbols, parents, order = [root], [-1], []
    agenda = [(0, False)]
    while agenda:
        word, expanded = agenda.pop()
        if expanded:
            order.append(word)
            continue
        left, right = dependents(symbols[word])
        children = [(len(symbols) + number, False) for number in range(len(left) + len(right))]
        symbols += [*left, *right]
        parents += [word] * len(children)
        if len(symbols) > LENGTH_LIMIT:
            return None
        agenda += reversed([*children[: len(left)], (word, True), *children[len(left) :]])
    position = {word: at for at, word in enumerate([-1, *order])}
    return [symbols[word] for word in order], [position[parents[word]] for word in order]
