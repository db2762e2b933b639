"""The compiled kernel's builds beside the PyTorch path and the processor's peak, and how it uses a second core."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import torch

from benchmarks import Row, Timer, _peers, best_seconds, in_turn, timer
from benchmarks._steps import em_step_timer
from torchgram import EM, SCFG, Sentence, Vocabulary, read
from torchgram.chart.native.library import kernel
from torchgram.chart.native.variants import FOLDER, VARIANTS

_WORKLOAD = "EM step: raw WSJ-15, 30 nonterminals"
#: These keep PyTorch and its libraries to the instructions of the processors that run the portable build.
_OLD_PROCESSOR = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE", "DNNL_MAX_CPU_ISA": "SSE41"}


def _step(native: str, threads: int) -> Timer:
    train = _peers.wsj("train", 15)
    step = em_step_timer(SCFG(Vocabulary.build(train), 30), train, bracketed=False)

    def measure() -> float:
        torch.set_num_threads(threads)
        with patch.dict(os.environ, TORCHGRAM_NATIVE=native):
            return step()

    measure()  # The first step also plans.
    return measure


def _runs_together(count: int) -> float:
    settings = ["data.train=wsj_sample:train", "data.max_length=15", "data.keep_brackets=0", "model.nonterminals=30"]
    command = [sys.executable, "-m", "torchgram", "train", *settings, "trainer.iterations=60", "trainer.tolerance=0"]
    with tempfile.TemporaryDirectory() as folder:

        def run() -> None:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            runs = [subprocess.Popen([*command, f"out='{folder}/{number}'"], **quiet) for number in range(count)]
            assert not any([process.wait() for process in runs])  # noqa: C419 (all must be waited for)

        return best_seconds(run, repeats=1)


def _share_of_peak(train: list[Sentence], symbols: int, peak: Callable[[], float]) -> str:
    """It counts only the multiply-adds of distinct spans, and none for padding or for what is computed twice."""
    torch.set_num_threads(1)
    model = SCFG(Vocabulary.build(train), symbols)
    multiply_adds = 0
    for batch in model.batches(train, bracketed=False):
        plan = model.forest(model.fixed_tables(), batch).shared_plan.checked
        # The backward pass does twice the work of the forward one.
        multiply_adds += 3 * int(plan.group_costs(symbols**3, symbols**2).sum())
    seconds, rate = in_turn(em_step_timer(model, train, bracketed=False), peak, rounds=5)
    return f"{multiply_adds / seconds / rate:.0%} of {rate / 1e9:.0f} billion multiply-adds a second"


def _peak_rate(program: str, cores: int) -> float:
    processes = [subprocess.Popen([program], stdout=subprocess.PIPE) for _ in range(cores)]
    return sum(float(process.communicate()[0]) for process in processes)


def _against_the_peak() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("_peak.cpp"), f"{folder}/peak"
        flags = ["-std=c++17", "-O2", "-ffp-contract=fast", f"-I{FOLDER}", *VARIANTS[kernel().name]]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", program], check=True)
        for name, train, symbols in (
            ("WSJ-15", _peers.wsj("train", 15), 30),
            ("WSJ-40, first 200", _peers.wsj("train", 40)[:200], 64),
        ):
            share = _share_of_peak(train, symbols, partial(_peak_rate, program, 1))
            yield Row(f"EM step: raw {name}, {symbols} nonterminals, against one core's peak", share)
        # Two virtual cores may be one real one, and then no program can double its speed.
        alone, together = in_turn(*(partial(_peak_rate, program, cores) for cores in (1, 2)), rounds=9)
        yield Row("The peak of two cores against one", f"{together / alone:.2f}×")


def portable_ratio() -> float:
    pytorch, portable = in_turn(_step("0", 1), _step("portable", 1), rounds=3)
    return pytorch / portable


def _restarts(threads: int) -> Timer:
    train = [sentence for sentence in read("palindrome:train") if len(sentence) <= 16]

    def fit() -> None:
        torch.set_num_threads(threads)
        EM(iterations=60, tolerance=1e-3, restarts=8).fit(SCFG(Vocabulary.build(train), 5), train)

    return timer(fit)


def rows() -> Iterator[Row]:
    if not kernel().library:
        yield Row("The compiled kernel", f"not measured: {kernel().reason}")
        return
    builds = list(VARIANTS)[: 1 + list(VARIANTS).index(kernel().name)]
    pytorch, *compiled = in_turn(*(_step(native, 1) for native in ("0", *builds)), rounds=5)
    ratios = ", ".join(f"{name} {pytorch / seconds:.1f}×" for name, seconds in zip(builds, compiled, strict=True))
    yield Row(f"{_WORKLOAD}, each build against the PyTorch path on one thread", ratios)
    # PyTorch reads these when it starts.
    with patch.dict(os.environ, _OLD_PROCESSOR), ProcessPoolExecutor(1, get_context("spawn")) as process:
        ratio = process.submit(portable_ratio).result()
    yield Row(f"{_WORKLOAD}, the portable build against PyTorch without AVX", f"{ratio:.1f}×")
    yield from _against_the_peak()
    for workload, timers in {
        _WORKLOAD: [_step(builds[-1], threads) for threads in (1, 2)],
        "Eight restarts of the demo's grammar": [_restarts(threads) for threads in (1, 2)],
    }.items():
        one, two = in_turn(*timers, rounds=9)
        yield Row(f"{workload}, two threads against one", f"{one / two:.2f}× as fast")
    alone, together = _runs_together(1), _runs_together(2)
    yield Row("Two whole runs at once, each on all the cores", f"{together / alone:.1f}× the time of one alone")
