"""Grammars that train side by side stop when they are asked to."""

import signal
import threading

import pytest
import torch

import torchgram
from torchgram import threads
from torchgram.trainers.shard import Shard


def wait_to_be_cancelled():
    for _ in range(2000):
        if threads.cancellation_flag():
            return
        threading.Event().wait(0.005)


def test_ctrl_c_stops_every_member_within_a_minibatch(monkeypatch, request):
    # A job in a shell's background begins with the signal ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    train, updates, count = torchgram.read("palindrome:train")[:20], [], Shard.expected_counts
    both_begun = threading.Barrier(2, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))

    def interrupted(shard, grammar):
        if grammar not in updates:
            both_begun.wait(10)
            wait_to_be_cancelled()
        updates.append(grammar)
        return count(shard, grammar)

    monkeypatch.setattr(Shard, "expected_counts", interrupted)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    with pytest.raises(KeyboardInterrupt):
        torchgram.Stepwise().fit(torchgram.Ensemble(torchgram.Vocabulary.build(train), 2, rank=4, members=2), train)
    assert len(updates) == 2


def test_ctrl_c_while_a_thread_starts_leaves_no_job_running(monkeypatch):
    start, launched, begun = threading.Thread.start, [], []

    def interrupted(thread):
        start(thread)
        launched.append(thread)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", interrupted)
        with pytest.raises(KeyboardInterrupt):
            threads.side_by_side([lambda: begun.append(1)] * 2)
    launched[0].join(10)
    assert (launched[0].is_alive(), begun) == (False, [])


def test_a_failed_job_stops_the_others_and_its_error_is_the_one_raised():
    def patient():
        wait_to_be_cancelled()
        threads.check_cancelled()
        finished.append(True)

    finished = []
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([patient, lambda: 1 / 0])
    assert not finished
