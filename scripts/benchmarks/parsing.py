"""Viterbi and MBR parsing, from sentences to trees, beside torch-struct and NLTK."""

import math
from collections.abc import Iterator

import nltk

from benchmarks import Row, _peers, best_seconds
from torchgram import EM, SCFG, Sentence, Vocabulary


def _against_torch_struct(model: SCFG, test: list[Sentence], decode: str, target: int) -> Row:
    trees, theirs, size = _peers.run(getattr(_peers, decode), model, test)
    same = sum(parse.spans == tree for parse, tree in zip(model.parse(test, decode), trees, strict=True))
    # Runs of one tag have trees of equal probability, which rounding chooses between.
    assert same >= 0.95 * len(test), same
    ours = best_seconds(lambda: model.parse(test, decode), repeats=2)
    return Row(
        f"Parse the WSJ-40 test split, 30 nonterminals, {decode} ({same} of {len(test)} trees identical)",
        f"{ours:.2f} s, {theirs / ours:.0f}× torch-struct ({theirs:.0f} s, batches of {size})",
        f"{target}×",
        theirs / ours >= target,
    )


def _against_nltk(model: SCFG, test: list[Sentence]) -> Row:
    subset = [each for each in test if len(each) <= 8][:10]
    parser, trees = nltk.ViterbiParser(nltk.PCFG.fromstring(model.export()), max_time=math.inf), []
    theirs = best_seconds(lambda: trees.extend(next(parser.parse(list(each.tags))) for each in subset), repeats=1)
    assert [Sentence.from_nltk(tree).spans for tree in trees] == [each.spans for each in model.parse(subset)]
    ours = best_seconds(lambda: model.parse(subset))
    measured = f"{1000 * ours:.0f} ms, {theirs / ours:,.0f}× NLTK's ViterbiParser"
    return Row(f"Parse its first {len(subset)} sentences of up to 8 tokens, viterbi", measured)


def rows() -> Iterator[Row]:
    train, test = _peers.wsj("train", 40), _peers.wsj("test", 40)
    model = SCFG(Vocabulary.build(train), 30)
    EM(iterations=30).fit(model, train)
    yield _against_nltk(model, test)
    # A little smoothing, since torch-struct has no zero probability.
    EM(iterations=1, smoothing=1e-6).fit(model, train)
    yield _against_torch_struct(model, test, "viterbi", 10)
    yield _against_torch_struct(model, test, "mbr", 30)
