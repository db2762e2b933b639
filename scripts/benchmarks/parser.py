"""The labelled parser on the WSJ sample: training, parsing with and without pruning, and ten times the treebank."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch

import torchgram
from benchmarks import Row, Timer, best_seconds, in_turn, peak_megabytes, timer
from torchgram import Sentence, Stepwise, TreebankParser, Vocabulary


def one_member(copies: int) -> tuple[float, float, int]:
    """The seconds, peak megabytes and nonterminals of training on so many copies of the treebank."""
    train = torchgram.read(["wsj_sample:train"] * copies)
    model = TreebankParser(Vocabulary.build(train, tokens="words"), members=1)
    seconds = best_seconds(lambda: Stepwise(iterations=None, step_size=0.5).fit(model, train), repeats=1)
    return seconds, peak_megabytes(), model.grammars()[0].nonterminals


def _start_up(model: TreebankParser) -> Row:
    def process(*arguments: str) -> Timer:
        command = [sys.executable, *arguments]
        return timer(partial(subprocess.run, command, input=b"It works .", capture_output=True, check=True))

    with tempfile.TemporaryDirectory() as folder:
        model.save(path := f"{folder}/model.safetensors")
        # Like the command, this spares itself the collection of torch's objects at exit.
        importing = process("-c", "import gc; gc.set_threshold(20_000); import torch; gc.freeze()")
        whole, floor = in_turn(process("-m", "torchgram", "parse", path), importing, rounds=5)
    return Row("Parser: `parse` of one sentence, start to exit", f"{whole:.1f} s, {floor:.1f} s of it importing torch")


def _parsing(model: TreebankParser, test: list[Sentence]) -> Iterator[Row]:
    def parse(threads: int, calls: list[list[Sentence]]) -> list[Sentence]:
        torch.set_num_threads(threads)
        return [parse for call in calls for parse in model.parse(call)]

    one, two = in_turn(*(timer(partial(parse, threads, [test])) for threads in (1, 2)), rounds=3)
    f1 = torchgram.evaluate(test, model.parse(test))["labelled_f1"]
    measured = f"{len(test) / one:.0f} sentences/s on one thread, {one / two:.2f}× that on two, labelled F1 {f1:.2f}"
    yield Row("Parser: parse the WSJ-40 test set", measured)
    seconds = best_seconds(partial(parse, 1, [[sentence] for sentence in test[::4]]), repeats=1)
    yield Row("Parser: one sentence in a call", f"{len(test[::4]) / seconds:.0f} sentences/s")
    model.pruning, started = 0, time.perf_counter()
    f1 = torchgram.evaluate(test, parse(1, [test]))["labelled_f1"]
    measured = f"{len(test) / (time.perf_counter() - started):.0f} sentences/s on one thread, labelled F1 {f1:.2f}"
    yield Row("Parser: the test set with pruning=0", measured)


def rows() -> Iterator[Row]:
    train = torchgram.read("wsj_sample:train")
    # First, since a new process inherits the peak memory of this one.
    for copies in (1, 10):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, megabytes, size = process.submit(one_member, copies).result()
        workload = f"Parser: train one member on {copies * len(train):,} trees"
        yield Row(workload, f"{seconds:.0f} s and {megabytes:.0f} MB, with {size} nonterminals")
    for trees in (train[:100], train):
        model = TreebankParser(Vocabulary.build(trees, tokens="words"))
        seconds = best_seconds(partial(Stepwise(iterations=None, step_size=0.5).fit, model, trees), repeats=1)
        yield Row(f"Parser: train on {len(trees):,} trees", f"{seconds:.1f} s and {peak_megabytes():.0f} MB")
    yield _start_up(model)
    yield from _parsing(model, [sentence for sentence in torchgram.read("wsj_sample:test") if len(sentence) <= 40])
