"""Brute-force references that share no code with the chart."""

import itertools
import math


def crosses(span, brackets):
    start, end = span
    return any(start < left < end < right or left < start < right < end for left, right in brackets)


def derivations(binary, leaves, symbol, start, end, brackets=()):
    """Each derivation as (score, nodes, rules). `leaves[position][symbol]` and `binary[a][b][c]` are lists."""
    if end - start == 1:
        if leaves[start][symbol] > -math.inf:
            yield leaves[start][symbol], [(start, end, symbol)], []
        return
    if crosses((start, end), brackets) or symbol >= len(binary):
        return
    symbols = range(len(binary[0]))
    for split, left, right in itertools.product(range(start + 1, end), symbols, symbols):
        if (score := binary[symbol][left][right]) > -math.inf:
            rights = list(derivations(binary, leaves, right, split, end, brackets))
            for one, other in itertools.product(derivations(binary, leaves, left, start, split, brackets), rights):
                nodes = [(start, end, symbol), *one[1], *other[1]]
                yield score + one[0] + other[0], nodes, [(symbol, left, right), *one[2], *other[2]]


def binary_bracketings(start, end):
    if end - start == 1:
        yield frozenset()
    for split in range(start + 1, end):
        for left, right in itertools.product(binary_bracketings(start, split), binary_bracketings(split, end)):
            yield left | right | {(start, end)}


def random_brackets(length, generator, share=0.5):
    """Some of the spans of a random binary tree."""
    spans = [(0, length)] if length > 1 else []
    for start, end in spans:
        split = generator.randrange(start + 1, end)
        spans += [span for span in ((start, split), (split, end)) if span[1] - span[0] > 1]
    return [span for span in spans if generator.random() < share]


def log_sum(scores):
    top = max(scores, default=-math.inf)
    return top + math.log(sum(math.exp(score - top) for score in scores)) if scores else top
