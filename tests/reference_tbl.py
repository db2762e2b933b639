"""Brill's method with no cleverness, on nested tuples whose leaves are positions: the tests' oracle."""

from functools import cache
from itertools import product

from enumeration import crosses
from hypothesis import strategies as st

from torchgram import Sentence


@cache
def leaves(tree):
    return (tree,) if isinstance(tree, int) else leaves(tree[0]) + leaves(tree[1])


@cache
def spans(tree):
    return () if isinstance(tree, int) else ((leaves(tree)[0], leaves(tree)[-1] + 1), *spans(tree[0]), *spans(tree[1]))


def bracketed(tree, words):
    return Sentence(words, brackets=spans(tree))


def parsed(sentence):
    """The tuples of a sentence whose brackets are a binary tree."""

    def build(start, end):
        if end - start == 1:
            return start
        split = max([start + 1, *(right for left, right in sentence.spans if left == start and right < end)])
        return build(start, split), build(split, end)

    return build(0, len(sentence))


@st.composite
def trees(draw, start, end):
    if end - start == 1:
        return start
    split = draw(st.integers(start + 1, end - 1))
    return draw(trees(start, split)), draw(trees(split, end))


def rewrite(tree, action, boundary):
    match action, tree:
        case _, int():
            return tree
        case "delete (", (x, (y, z)) if leaves(y)[0] == boundary:
            return (x, y), z
        case "add )", (x, (y, z)) if leaves(z)[0] == boundary:
            return (x, y), z
        case "delete )", ((x, y), z) if leaves(z)[0] == boundary:
            return x, (y, z)
        case "add (", ((x, y), z) if leaves(y)[0] == boundary:
            return x, (y, z)
    return tuple(rewrite(child, action, boundary) if boundary in leaves(child) else child for child in tree)


def transform(tree, terminals, action, trigger):
    for boundary in range(1, len(terminals)):
        if trigger[0] in (None, terminals[boundary - 1]) and trigger[1] in (None, terminals[boundary]):
            tree = rewrite(tree, action, boundary)
    return tree


def score(parses, gold, objective):
    return sum(
        span in truth.spans if objective == "f1" else not crosses(span, truth.spans)
        for tree, truth in zip(parses, gold, strict=True)
        for span in spans(tree)
    )


def learn(model, gold, objective):
    """Try every rule on every sentence, for each rule learned. Returns (action, trigger, gain) triples."""
    symbols = range(len(model.vocabulary))
    triggers = [*product([None], symbols), *product(symbols, [None]), *product(symbols, symbols)]
    texts = [model.vocabulary.encode(each) for each in gold]
    parses, rules = [parsed(each) for each in model.parse(gold)], []
    while True:
        results = {
            (action, trigger): [transform(*each, action, trigger) for each in zip(parses, texts, strict=True)]
            for trigger, action in product(triggers, ("delete (", "delete )", "add )", "add ("))
        }
        best = max(results, key=lambda rule: score(results[rule], gold, objective))
        gain = score(results[best], gold, objective) - score(parses, gold, objective)
        if gain < 1:
            return rules
        parses = results[best]
        rules.append((*best, gain))
