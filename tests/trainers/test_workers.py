"""Restarts and students in worker processes give what one process gives."""

import copy
import multiprocessing
import os
import signal
import sys
from itertools import islice

import pytest
import torch

import torchgram
from torchgram import EM, SCFG, Sentence, Task, TaughtParser, Teaching, TorchgramError, Vocabulary
from torchgram.trainers.workers import count_workers

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or torch.accelerator.is_available(), reason="workers are forked only on Linux with no GPU"
)
PALINDROMES = [Sentence(sentence.words) for sentence in torchgram.read("palindrome:train") if len(sentence) < 9][:20]
TEXT = [Sentence(f"the {one} saw a {other} , and ran .".split()) for one in "abcd" for other in "xyz"]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
    assert not multiprocessing.active_children()


def job(name):
    vocabulary, restarts = Vocabulary.build(PALINDROMES), EM(iterations=4, tolerance=0.02, restarts=3)
    if name == "taught":
        model = TaughtParser(Vocabulary.build(TEXT), students=3, nonterminals=3, preterminals=4, hidden=8)
        return model, Teaching(iterations=1, epochs=2), TEXT
    if name == "written":
        return torchgram.PCFG.from_text("S -> S S | 'a' S | 'a' | 'b'"), restarts, PALINDROMES
    if name == "variational":
        return SCFG(vocabulary, 3), EM(iterations=3, restarts=3, prior=0.5), PALINDROMES
    return SCFG(vocabulary, 3) if name == "scfg" else torchgram.DMV(vocabulary), restarts, PALINDROMES


def outcome(model, trainer, sentences):
    history = trainer.fit(model, sentences, seed=5)
    return [record | {"seconds": 0} for record in history], model.export()


@pytest.mark.parametrize("name", ["scfg", "dmv", "written", "variational", "taught"])
def test_workers_give_the_history_and_the_model_of_one_process(name, threads):
    threads(1)
    alone = outcome(*job(name))
    threads(2)
    assert outcome(*job(name)) == alone


@pytest.mark.parametrize("name", ["scfg", "taught"])
@pytest.mark.parametrize("threads_after", [1, 2])
def test_training_goes_on_from_any_step(name, threads_after, threads):
    threads(2)
    model, trainer, sentences = job(name)
    model.prime(sentences)
    stops, values = [], []
    for step in trainer.steps(model, Task(sentences)):
        values.append(step.values)
        stops.append(copy.deepcopy((model, step.state())))
    assert any("waiting" in state for _, state in stops)
    threads(threads_after)
    for done, (stopped, state) in enumerate(stops, 1):
        assert [step.values for step in trainer.steps(stopped, Task(sentences, state=state))] == values[done:]
        assert stopped.export() == model.export()


def test_workers_end_when_their_steps_are_no_longer_wanted(threads):
    threads(2)
    steps = EM(iterations=10**6, tolerance=0, restarts=4).steps(job("scfg")[0], Task(PALINDROMES))
    assert [step.values["iteration"] for step in islice(steps, 2)] == [1, 2]
    assert len(multiprocessing.active_children()) == 2
    steps.close()


def test_a_killed_worker_is_reported(threads):
    threads(2)
    steps = EM(iterations=10**6, tolerance=0, restarts=2).steps(job("scfg")[0], Task(PALINDROMES))
    next(steps)
    os.kill(multiprocessing.active_children()[0].pid, signal.SIGKILL)
    with pytest.raises(TorchgramError, match="a worker process was killed"):
        list(steps)


def test_a_workers_error_is_raised(threads):
    threads(2)
    with pytest.raises(TorchgramError, match="parses no training sentence"):
        EM(restarts=2).fit(torchgram.PCFG.from_text("S -> 'a' 'b' 'b'"), PALINDROMES)


@pytest.mark.parametrize(
    ("count", "jobs", "memory", "workers"),
    [(1, 8, 1024, 1), (4, 8, 1024, 4), (4, 2, 1024, 2), (9, 2, 1024, 1), (4, 8, 2, 2)],
)
def test_the_workers_suit_the_threads_and_the_memory(count, jobs, memory, workers, threads):
    threads(count)
    model = SCFG(Vocabulary.build(PALINDROMES), 20)
    model.memory = memory
    assert count_workers(model, Task(PALINDROMES), jobs) == workers
