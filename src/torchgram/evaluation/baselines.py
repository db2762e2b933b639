"""Parsers that learn nothing."""

import random
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchgram.corpus.punctuation import body_length
from torchgram.corpus.sentence import Bracket, Sentence, Span, random_spans


def _punctuation_high(sentence: Sentence) -> Sentence:
    """Right-branching up to the last word; the marks after it are attached above, one at a time."""
    last = body_length(sentence)
    spans = [(0, end) for end in range(last + 1, len(sentence) + 1)] + [(start, last) for start in range(last - 1)]
    return replace(sentence, brackets=tuple(Bracket(*span) for span in spans), heads=None)


def baseline_parses(sentences: Sequence[Sentence], seed: int = 0, heads: bool = False) -> dict[str, list[Sentence]]:
    """Left-branching, right-branching and random trees; with `heads`, also each word under its neighbour.

    Final punctuation ruins a right-branching tree, so where there is any, one baseline attaches it high.
    """
    generator = random.Random(seed)

    def bracketed(spans: Callable[[int], Sequence[Span]]) -> list[Sentence]:
        return [
            replace(each, brackets=tuple(Bracket(*span) for span in spans(len(each))), heads=None) for each in sentences
        ]

    parses = {
        "left_branching": bracketed(lambda length: [(0, end) for end in range(2, length + 1)]),
        "right_branching": bracketed(lambda length: [(start, length) for start in range(length - 1)]),
        "random": bracketed(lambda length: random_spans(length, generator)),
    }
    high = [_punctuation_high(each) for each in sentences]
    if any(one.spans != other.spans for one, other in zip(high, parses["right_branching"], strict=True)):
        parses["punctuation_high"] = high
    if heads:
        parses["left_neighbor"] = [each.with_heads(range(len(each))) for each in sentences]
        parses["right_neighbor"] = [each.with_heads([*range(2, len(each) + 1), 0]) for each in sentences]
    return parses
