"""Running jobs side by side, in threads that Ctrl-C can stop.

Python gives Ctrl-C to the main thread alone. So the threads of one call share a flag, which is raised when the caller
is interrupted or a job fails. The compiled kernel watches it, and the loops over batches call `check_cancelled`.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import torch

Result = TypeVar("Result")

_this_thread = threading.local()


class Cancelled(BaseException):
    """Ends a job whose result is no longer wanted. Its caller sees the cause, and never this."""


def cancellation_flag() -> ctypes.c_int32 | None:
    """The flag of the job that this thread is running, if it is running one."""
    return getattr(_this_thread, "flag", None)


def check_cancelled() -> None:
    if cancellation_flag():
        raise Cancelled


def side_by_side(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The jobs' results. Each has a thread, and none is still running when this returns or raises."""
    flag, results, failures = ctypes.c_int32(0), dict[int, Result](), list[BaseException]()
    # An interrupted `Thread.join` can take a running thread for a finished one, so the jobs say when they end.
    endings = [threading.Event() for _ in jobs]
    # An interrupted `Thread.start` may or may not have started its thread, so no job begins until all have started.
    may_begin = threading.Event()

    def run(number: int) -> None:
        _this_thread.flag = flag
        try:
            may_begin.wait()
            check_cancelled()
            results[number] = jobs[number]()
        except BaseException as failure:
            failures.append(failure)
            flag.value = 1
        finally:
            endings[number].set()

    started = 0
    try:
        for number in range(len(jobs)):
            threading.Thread(target=run, args=(number,), name=f"job {number}").start()
            started += 1
        may_begin.set()
        for ending in endings:
            ending.wait()
    except BaseException:
        flag.value = 1
        may_begin.set()
        for ending in endings[:started]:
            ending.wait()
        raise
    if failures:
        raise failures[0]
    return [results[number] for number in range(len(jobs))]


def run_jobs(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the jobs at once, dividing torch's threads among them. Unlike the steps of one chart, they never wait."""
    if len(jobs) < 2:
        return [job() for job in jobs]
    threads = torch.get_num_threads()

    def with_its_threads(job: Callable[[], Result]) -> Result:
        torch.set_num_threads(max(1, threads // len(jobs)))
        return job()

    try:
        return side_by_side([partial(with_its_threads, job) for job in jobs])
    finally:
        torch.set_num_threads(threads)
