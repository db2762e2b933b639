"""The labelled parser on the WSJ sample: training, parsing with and without pruning, and ten times the treebank."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torchgram
from benchmarks import Row, best_seconds, peak_megabytes
from torchgram import Stepwise, TreebankParser, Vocabulary


def one_member(copies: int) -> tuple[float, float, int]:
    """The seconds, peak megabytes and nonterminals of training on so many copies of the treebank."""
    train = torchgram.read(["wsj_sample:train"] * copies)
    model = TreebankParser(Vocabulary.build(train, tokens="words"), members=1)
    seconds = best_seconds(lambda: Stepwise(iterations=None, step_size=0.5).fit(model, train), repeats=1)
    return seconds, peak_megabytes(), model.grammars()[0].nonterminals


def rows() -> Iterator[Row]:
    train = torchgram.read("wsj_sample:train")
    # First, since a new process inherits the peak memory of this one.
    for copies in (1, 10):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, megabytes, size = process.submit(one_member, copies).result()
        workload = f"Parser: train one member on {copies * len(train):,} trees"
        yield Row(workload, f"{seconds:.0f} s and {megabytes:.0f} MB, with {size} nonterminals")
    test = [sentence for sentence in torchgram.read("wsj_sample:test") if len(sentence) <= 40]
    model = TreebankParser(Vocabulary.build(train, tokens="words"))
    seconds = best_seconds(lambda: Stepwise(iterations=None, step_size=0.5).fit(model, train), repeats=1)
    yield Row("Parser: train on the WSJ sample", f"{seconds:.0f} s and {peak_megabytes():.0f} MB")
    for pruning in (model.pruning, 0):
        model.pruning = pruning
        parses: list[torchgram.Sentence] = []
        speed = len(test) / best_seconds(lambda found=parses: found.extend(model.parse(test)), repeats=1)
        measured = f"{speed:.0f} sentences/s, labelled F1 {torchgram.evaluate(test, parses)['labelled_f1']:.2f}"
        yield Row(f"Parser: parse the WSJ-40 test set, pruning={model.pruning}", measured)
