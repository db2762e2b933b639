"""Finding and joining the other processes under torchrun. Torch is imported only if there are any."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING

from torchgram.errors import TorchgramError

if TYPE_CHECKING:
    import torch
    from torch.distributed import Store

    from torchgram.trainers.processes import Processes

#: In a sweep, the other ranks wait at the next job for as long as rank 0 takes to score the last one.
_LONGEST_WAIT = timedelta(days=1)
_meetings = itertools.count()


def world_size() -> int:
    """The number of processes that share each run."""
    size = os.environ.get("WORLD_SIZE") or "1"
    if size == "1":
        return 1
    advice = "unset WORLD_SIZE to run alone, or start the run with torchrun"
    if missing := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
        raise TorchgramError(f"the environment has WORLD_SIZE={size} but no {' or '.join(missing)}; {advice}")
    rank = os.environ["RANK"]
    if not (size.isdecimal() and rank.isdecimal() and int(rank) < int(size)):
        raise TorchgramError(f"the environment has RANK={rank} and WORLD_SIZE={size}, which do not fit; {advice}")
    return int(size)


@cache
def _store() -> "Store":
    """The key-value store through which the ranks find each other. It lasts for all the jobs of a sweep."""
    from torch.distributed import rendezvous

    return next(iter(rendezvous("env://")))[0]


def _meet(message: str = "") -> tuple["Store", str]:
    """Wait for every rank. Returns a part of the store that nothing has used yet, and rank 0's message.

    A process group that was given a used part would connect to the addresses of the group before it.
    """
    from torch.distributed import PrefixStore

    attempt, ranks = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0"), [f"rank {n}" for n in range(world_size())]
    try:
        store = PrefixStore(f"torchgram/{attempt}/{next(_meetings)}", _store())
        store.set(ranks[int(os.environ["RANK"])], message)
        store.wait(ranks, _LONGEST_WAIT)
        return store, store.get(ranks[0]).decode()
    except (RuntimeError, ValueError) as error:
        address = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        raise TorchgramError(f"cannot reach the run's other processes at {address}: {error}".split("\n")[0]) from None


def agree_on(text: str) -> str:
    """Rank 0's text, once every rank has offered its own."""
    return _meet(text)[1] if world_size() > 1 else text


@contextmanager
def leaving_together() -> Iterator[None]:
    """Unless interrupted, wait at the end for every rank.

    torchrun kills all the ranks once one exits with an error. After a sweep in which some job failed, that would stop
    rank 0 while it was still writing the results of the last job.
    """
    interrupted = False
    try:
        yield
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        # Rank 0 may hold the store, and have left already.
        with suppress(TorchgramError):
            if not interrupted:
                agree_on("")


@contextmanager
def join_processes(device: "torch.device") -> Iterator["Processes"]:
    """Each run has a process group of its own, so that a rank that fails cannot leave the others waiting for it."""
    import torch.distributed

    from torchgram.trainers.processes import Processes

    if world_size() == 1:
        yield Processes()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    processes = Processes(int(os.environ["RANK"]), world_size())
    # Counts are summed on the CPU even when the chart is on a GPU.
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    torch.distributed.init_process_group(backend, store=_meet()[0], rank=processes.rank, world_size=processes.size)
    try:
        yield processes
    finally:
        torch.distributed.destroy_process_group()
