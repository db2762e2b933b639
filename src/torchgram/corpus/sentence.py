"""A sentence, with whatever is known of its structure. A parse is a sentence too."""

from __future__ import annotations

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from torchgram.errors import TorchgramError

if TYPE_CHECKING:
    import nltk

Span = tuple[int, int]


class Bracket(NamedTuple):
    """A phrase over `words[start:end]`."""

    start: int
    end: int
    label: str = "X"


def nest(brackets: Iterable[Bracket]) -> tuple[Bracket, ...]:
    """Brackets in the order they open. Those over the same span keep their order, outermost first."""
    return tuple(sorted(brackets, key=lambda bracket: (bracket.start, -bracket.end)))


def random_spans(length: int, generator: random.Random) -> list[Span]:
    """A binary tree, made by splitting each span at a uniformly chosen point."""
    spans = [(0, length)] if length > 1 else []
    for start, end in spans:
        split = generator.randrange(start + 1, end)
        spans += [(left, right) for left, right in ((start, split), (split, end)) if right - left > 1]
    return spans


def subtree_brackets(heads: Sequence[int], labels: Sequence[str] | None = None) -> tuple[Bracket, ...]:
    """The yield of each word that has dependents, under that word's label. A yield with a gap gives none."""
    length = len(heads)
    first, last, size = list(range(length)), list(range(length)), [1] * length
    waiting = [0] * (length + 1)
    for head in heads:
        waiting[head] += 1
    ready = [word for word in range(length) if not waiting[word + 1]]
    for word in ready:
        if head := heads[word]:
            first[head - 1] = min(first[head - 1], first[word])
            last[head - 1] = max(last[head - 1], last[word])
            size[head - 1] += size[word]
            waiting[head] -= 1
            if not waiting[head]:
                ready.append(head - 1)
    if len(ready) < length:
        raise TorchgramError("the heads form a cycle")
    return nest(
        Bracket(first[word], last[word] + 1, labels[word] if labels else "X")
        for word in range(length)
        if size[word] > 1 and last[word] - first[word] + 1 == size[word]
    )


@dataclass(frozen=True, slots=True)
class Sentence:
    words: tuple[str, ...]
    tags: tuple[str, ...] | None = None
    #: The phrases above the tags, in the order they open. Any number may be missing.
    brackets: tuple[Bracket, ...] = ()
    #: For each word, the position of its head counting from 1, or 0 for the root. They imply brackets.
    heads: tuple[int, ...] | None = None
    #: Where the sentence was read, as "file:line".
    origin: str = field(default="", compare=False)
    #: True for the flat tree that stands in for a parse that the model could not give.
    unparsed: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.words, str) or not self.words or not isinstance(next(iter(self.words)), str):
            raise TorchgramError(f"a sentence needs a sequence of one or more words, not {self.words!r}")
        for name in ("words", "tags", "heads"):
            column = getattr(self, name)
            if column is not None:
                object.__setattr__(self, name, tuple(column))
                if len(column) != len(self.words):
                    raise TorchgramError(f"a sentence of {len(self.words)} words has {len(column)} {name}")
        if self.heads and not self.brackets:
            if not all(0 <= head <= len(self.words) for head in self.heads):
                raise TorchgramError(f"heads are numbers from 0 to {len(self.words)}, not {self.heads}")
            object.__setattr__(self, "brackets", subtree_brackets(self.heads, self.tags))
        if self.brackets != ():
            brackets = nest(each if isinstance(each, Bracket) else Bracket(*each) for each in self.brackets)
            object.__setattr__(self, "brackets", brackets)
            ends = [len(self.words)]
            for start, end, _ in brackets:
                while len(ends) > 1 and ends[-1] <= start:
                    ends.pop()
                if not 0 <= start < end <= ends[-1]:
                    raise TorchgramError(f"the bracket ({start}, {end}) crosses another or leaves the sentence")
                ends.append(end)

    def __len__(self) -> int:
        return len(self.words)

    def __str__(self) -> str:
        """The sentence as a tree on one line."""
        from torchgram.corpus.formats.trees import write_tree

        return write_tree(self)

    @property
    def spans(self) -> frozenset[Span]:
        """The bracketed spans of two or more words."""
        return frozenset((start, end) for start, end, _ in self.brackets if end - start > 1)

    def with_heads(self, heads: Sequence[int]) -> Sentence:
        """The same words under these heads, and the brackets that the heads imply."""
        return replace(self, heads=tuple(heads), brackets=())

    def keeping(self, positions: Sequence[int]) -> Sentence:
        """The sentence with only the words at these positions. A lost head passes its dependents upwards."""
        if len(positions) == len(self):
            return self
        kept = set(positions)
        before = [0, *accumulate(int(position in kept) for position in range(len(self)))]

        def kept_head(heads: Sequence[int], position: int) -> int:
            head = heads[position]
            while head and head - 1 not in kept:
                head = heads[head - 1]
            return before[head]

        return replace(
            self,
            words=tuple(self.words[position] for position in positions),
            tags=self.tags and tuple(self.tags[position] for position in positions),
            brackets=tuple(
                Bracket(before[start], before[end], label)
                for start, end, label in self.brackets
                if before[start] < before[end]
            ),
            heads=self.heads and tuple(kept_head(self.heads, position) for position in positions),
        )

    def to_nltk(self) -> nltk.Tree:
        """The tree that `str` prints, with nothing escaped."""
        import nltk

        from torchgram.corpus.formats.trees import CLOSE, walk_tree

        stack = [nltk.Tree("", [])]
        for label, word in walk_tree(self):
            if label is CLOSE:
                stack.pop()
                continue
            stack[-1].append(nltk.Tree(label, [] if word is None else [word]))
            if word is None:
                stack.append(stack[-1][-1])
        return stack[0][0]

    @staticmethod
    def from_nltk(tree: nltk.Tree) -> Sentence:
        """Read a tree with `(TAG word)` leaves as a file's would be: without traces and function tags."""
        from torchgram.corpus.formats.trees import read_nltk_tree

        return read_nltk_tree(tree)


def as_sentences(sentences: Iterable[Sentence]) -> list[Sentence]:
    listed = [] if isinstance(sentences, Sentence) else list(sentences)
    if isinstance(sentences, Sentence) or not all(isinstance(each, Sentence) for each in listed):
        raise TorchgramError("expected a list of Sentence objects, as from torchgram.read or [Sentence(words, tags)]")
    return listed


def has_phrases(sentences: Iterable[Sentence]) -> bool:
    """Whether any has a bracket that rules out a tree, as one over the whole sentence does not."""
    return any(each.spans - {(0, len(each))} for each in sentences)
