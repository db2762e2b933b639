"""Calling the kernel safely: every array is checked before its address is passed, and Ctrl-C stops a long call."""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

#: Each thread that calls the kernel has a pool of its own, which starts threads only as it needs them.
_caller = threading.local()
_MOST_THREADS = 1024


def address(array: Tensor | np.ndarray | None, dtype: torch.dtype | type, *shape: int) -> int:
    """Where an array starts, or 0 for None. A wrong array is a fault of ours, so it raises no `TorchgramError`."""
    if array is None:
        return 0
    if isinstance(array, Tensor):
        usable, start = array.is_cpu and array.is_contiguous(), array.data_ptr()
    else:
        usable, start = array.flags.c_contiguous, array.ctypes.data
    if not usable or array.dtype != dtype or tuple(array.shape) != shape:
        raise RuntimeError(
            f"the kernel needs a contiguous CPU array of {dtype} {shape}, not {array.dtype} {tuple(array.shape)}"
        )
    return start


def structure(*fields: int) -> ctypes.Array:
    """A C++ structure whose fields are all 64-bit integers and pointers, in their order."""
    return (ctypes.c_int64 * len(fields))(*fields)


def run_in_threads(calls: Sequence[Callable[[int], bool]], long: bool) -> None:
    """Run calls side by side. Each is given the address of a flag that asks it to stop, and says if it had memory.

    Python notices Ctrl-C only between its own instructions. So if the calls are `long`, this thread only waits.
    """
    cancelled = ctypes.c_int32(0)
    flag, own = ctypes.addressof(cancelled), 0 if long else 1
    # Starting a thread takes as long as a small pass, so they are kept. A forked process has none of its parent's.
    if getattr(_caller, "process", None) != os.getpid():
        _caller.pool, _caller.process = ThreadPoolExecutor(_MOST_THREADS, "kernel"), os.getpid()
    try:
        futures = [_caller.pool.submit(call, flag) for call in calls[own:]]
        finished = [call(flag) for call in calls[:own]] + [future.result() for future in futures]
    except BaseException:
        cancelled.value, _caller.process = 1, None
        # This waits for the threads, so no array is freed while one of them still uses it.
        _caller.pool.shutdown()
        raise
    if not all(finished):
        raise MemoryError("the kernel could not allocate memory")
