"""Training independent grammars at once, such as restarts, each in a worker process with one thread.

A small grammar spends its time in Python, where threads would only take turns. The steps come back in the order that
one process would give them, so the history does not depend on the workers.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import torch

from torchgram.errors import TorchgramError
from torchgram.models.grammars.chart_model import ChartModel, Tables
from torchgram.models.io.archive import State
from torchgram.trainers.base import Step, Task

#: A worker reports this often, in seconds, unless a step takes longer.
_REPORT_SECONDS = 0.5
#: What a worker takes for each parameter: the tables, their counts or moments, and the copies that are sent.
_PARAMETER_BYTES = 100
#: The key, in a trainer's state, of the steps that have been taken but are not yet in the history.
_WAITING = "waiting"


class Job(NamedTuple):
    model: ChartModel
    #: Trains the model. Each step has a state.
    steps: Callable[[], Iterator[Step]]


@dataclass
class _Report:
    """Some steps of a job, as (values, progress, save), and how things stood after the last of them."""

    steps: list[Any] = field(default_factory=list)
    state: State = field(default_factory=dict)
    parameters: Tables = field(default_factory=dict)
    finished: bool = False
    error: BaseException | None = None


def count_workers(model: ChartModel, task: Task, jobs: int) -> int:
    """How many jobs on models like this to run at once. It is 1 unless that is both safe and faster."""
    # Forking is unsafe on macOS, and autograd fails after it wherever torch has a GPU.
    can_fork = sys.platform == "linux" and not torch.accelerator.is_available()
    if not can_fork or model.device.type != "cpu" or task.team.size > 1 or multiprocessing.current_process().daemon:
        return 1
    threads, parameters = torch.get_num_threads(), sum(parameter.numel() for parameter in model.parameters())
    workers = min(jobs, threads, int(model.memory * 2**20) // max(1, _PARAMETER_BYTES * parameters))
    # Threads that share one job speed it up by about the root of their number.
    return workers if workers**2 >= threads else 1


@contextmanager
def sharing_memory(models: Sequence[ChartModel], workers: int) -> Iterator[None]:
    """Within the block, these models cut their batches to one worker's share of the memory."""
    budgets = [model.memory for model in models]
    for model in models:
        model.memory /= workers
    try:
        yield
    finally:
        for model, budget in zip(models, budgets, strict=True):
            model.memory = budget


def waiting_steps(state: State) -> Iterator[Step]:
    """The steps that a worker had taken, but that were not yet in the history, when this state was saved."""
    waiting = state.get(_WAITING, [])
    for done, (values, progress, save) in enumerate(waiting, 1):
        yield Step(values, progress, partial(_with_waiting, state, waiting, done), save)


def _with_waiting(state: State, waiting: list[Any], done: int) -> State:
    return without_waiting(state) | ({_WAITING: waiting[done:]} if waiting[done:] else {})


def without_waiting(state: State) -> State:
    return {name: value for name, value in state.items() if name != _WAITING}


def _reports(job: Job) -> Iterator[_Report]:
    steps, due, last = [], time.monotonic() + _REPORT_SECONDS, None
    try:
        for step in job.steps():
            assert step.state
            steps.append((step.values, step.progress, step.save))
            # The step that asks for a checkpoint is a job's last, and what follows it may change the state.
            if step.save or time.monotonic() >= due:
                yield _Report(steps, step.state(), job.model.snapshot())
                steps, due = [], time.monotonic() + _REPORT_SECONDS
            last = step.state
        yield _Report(steps, last() if last and steps else {}, job.model.snapshot(), finished=True)
    except Exception as error:
        yield _Report(error=error)


def _work(jobs: Sequence[Job], connection: Connection, others: Sequence[Connection]) -> None:
    """A worker's life: it is sent a job's number, reports on that job, and waits for the next."""
    # Signals are for the parent, which saves a checkpoint before it ends the workers.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    # Without these copies of the parent's ends, the connection fails as soon as the parent has gone.
    for other in others:
        other.close()
    # The parent's OpenMP threads are not in this process, so torch must not try to use them.
    torch.set_num_threads(1)
    try:
        while True:
            for report in _reports(jobs[connection.recv()]):
                # Plain pickling copies the tensors, where torch's would put them in shared memory.
                connection.send_bytes(pickle.dumps(report))
    except (EOFError, ConnectionError):
        os._exit(0)


class _Workers:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.unstarted = jobs, iter(range(len(jobs)))
        self.processes: list[Any] = []
        #: The job that each busy worker has, and for each job all that has been reported but not yet passed on.
        self.busy: dict[Connection, int] = {}
        self.reported: dict[int, _Report] = defaultdict(_Report)

    def start(self, count: int) -> None:
        context, ends = multiprocessing.get_context("fork"), list[Connection]()
        for _ in range(count):
            parent_end, worker_end = context.Pipe()
            ends.append(parent_end)
            process = context.Process(target=_work, args=(self.jobs, worker_end, ends), daemon=True)
            with warnings.catch_warnings():
                # Python warns of torch's idle threads, which a worker never needs. A DataLoader forks in the same way.
                warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)
                process.start()
            self.processes.append(process)
            worker_end.close()
            self._assign(parent_end)

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.join()

    def _assign(self, connection: Connection) -> None:
        if (number := next(self.unstarted, None)) is None:
            self.busy.pop(connection, None)
        else:
            self.busy[connection] = number
            connection.send(number)

    def _listen(self, timeout: float | None) -> None:
        for connection in wait(list(self.busy), timeout):
            assert isinstance(connection, Connection)
            try:
                report: _Report = pickle.loads(connection.recv_bytes())
            except (EOFError, ConnectionError):
                raise TorchgramError(
                    "a worker process was killed, perhaps for want of memory; threads=1 trains in one process"
                ) from None
            number = self.busy[connection]
            earlier = self.reported[number]
            report.steps, report.state = earlier.steps + report.steps, report.state or earlier.state
            self.reported[number] = report
            if report.finished or report.error:
                self._assign(connection)

    def steps(self, number: int) -> Iterator[Step]:
        """A job's steps. At each, the model here is as the worker last reported it."""
        while True:
            while number not in self.reported:
                self._listen(None)
            report = self.reported.pop(number)
            if report.error:
                raise report.error
            self.jobs[number].model.assign(report.parameters)
            for step in waiting_steps(report.state | {_WAITING: report.steps}):
                yield step
                # A worker that has finished must not wait for its next job until all these steps are recorded.
                self._listen(0)
            if report.finished:
                return


@contextmanager
def running(jobs: Sequence[Job], workers: int) -> Iterator[Iterator[Iterator[Step]]]:
    """Gives each job's steps in turn. With several workers, the later jobs are under way meanwhile."""
    if workers == 1:
        yield (job.steps() for job in jobs)
        return
    team = _Workers(jobs)
    try:
        team.start(min(workers, len(jobs)))
        yield map(team.steps, range(len(jobs)))
    finally:
        team.stop()
