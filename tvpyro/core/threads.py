"""Threads for the compiled kernels: interruptible, re-entrant, and safe after a fork."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import torch

P = ParamSpec("P")
T = TypeVar("T")
GRAIN = 2**15  # the fewest entries that torch gives to one of its threads


def _was_forked() -> bool:
    """Whether this process began as a fork before tvpyro was imported, as far as Linux tells."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError, ValueError):
        return False
    return bool(flags & 0x40)  # PF_FORKNOEXEC


_HOME = None if _was_forked() else os.getpid()


class _Outer(threading.local):
    threads = 0  # the user's own setting, while `fork_safe` overrides it
    tried = 1  # the most threads of this thread's pool that have been shown a denormal
    pool_flushes = False


_outer = _Outer()


def thread_count() -> int:
    return _outer.threads or torch.get_num_threads()


def widened(x: torch.Tensor) -> torch.Tensor:
    """A float64 copy. Torch's pool flushes denormals for good if that was on when it started."""
    if x.numel() < GRAIN or not x.is_cpu:
        return x.to(torch.float64, copy=True)
    if (threads := torch.get_num_threads()) > _outer.tried:
        tiny = torch.ones(threads * GRAIN, dtype=torch.int32, device="cpu").view(torch.float32)
        _outer.tried, _outer.pool_flushes = threads, not tiny.double().all()
    return fork_safe(x.to)(torch.float64, copy=True)


def fork_safe(function: Callable[P, T]) -> Callable[P, T]:
    """Keep torch to one thread for a call in a forked child, where its OpenMP pool would hang.

    Also suspend `torch.set_flush_denormal`, under which a parameter of 1e-310 would read as 0. That
    does not reach the pool, so it too takes one thread. Let numpy underflow, and let Ctrl-C out as
    itself: numba wraps one that meets a kernel's return in `SystemError`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        __tracebackhide__ = True  # from pytest
        flushes = not sys.float_info.min / 2
        limits = (flushes or _outer.pool_flushes or os.getpid() != _HOME) and not _outer.threads
        try:
            if flushes:
                torch.set_flush_denormal(False)
            if limits:
                _outer.threads = torch.get_num_threads()
                torch.set_num_threads(1)
            with np.errstate(under="ignore"):
                return function(*args, **kwargs)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None
        finally:
            if flushes:
                torch.set_flush_denormal(True)
            if limits:
                torch.set_num_threads(_outer.threads)
                _outer.threads = 0

    return call


def run_jobs(
    jobs: Sequence[Iterator[float]], threads: int, report: Callable[[float], None]
) -> None:
    """Exhaust generators that yield the work done after each short stretch.

    An error or Ctrl-C stops every job at its next yield, and starts no other. No thread outlives
    the call.
    """
    stop, lock = threading.Event(), threading.Lock()

    def exhaust(job: Iterator[float]) -> None:
        while not stop.is_set() and (work := next(job, None)) is not None:
            with lock:
                report(work)

    if threads == 1:
        for job in jobs:
            exhaust(job)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(exhaust, job) for job in jobs]:
                future.result()
        finally:
            stop.set()
