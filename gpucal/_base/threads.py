"""Threads for loops that release the GIL, within the CPUs that this process was given."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np

from gpucal._base.cgroups import group_folders
from gpucal._base.types import Array

S = TypeVar("S")
T = TypeVar("T")

_LIMIT_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
# Waking a thread costs about as much as a pass over this many pairs.
_ROWS_PER_THREAD = 50_000


def thread_count() -> int:
    """The tightest of CPU affinity, the container's quota and the usual thread variables."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for name in _LIMIT_VARIABLES:
        with suppress(ValueError):
            limits.append(int(os.environ.get(name, "").split(",")[0]))
    return min(limit for limit in (*limits, _quota()) if limit > 0)


@cache
def _quota() -> int:
    """In CPUs, or zero without any."""
    quotas = []
    for folder in group_folders():
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / file).read_text() for file in files).split()
                quotas.append(math.ceil(int(quota) / int(period)))
    return min((quota for quota in quotas if quota > 0), default=0)


def threads_for(rows: int) -> int:
    """The threads that are worth waking for this many rows."""
    return min(thread_count(), rows // _ROWS_PER_THREAD) if rows >= 2 * _ROWS_PER_THREAD else 1


def dot(a: Array, b: Array) -> float:
    """Not ``a @ b``: BLAS would wake threads that then spin against the passes over the pairs."""
    return float(np.einsum("i,i", a, b))


def blocks(rows: slice, size: int) -> list[slice]:
    """The rows in consecutive slices of at most ``size``."""
    return [slice(at, min(at + size, rows.stop)) for at in range(rows.start, rows.stop, size)]


def in_threads(work: Callable[[S], T], shares: list[S]) -> list[T]:
    """Run ``work`` on every share at once; the caller's thread takes the first."""
    others = [_pool(os.getpid()).submit(work, share) for share in shares[1:]]
    return [work(shares[0]), *(future.result() for future in others)]


def map_ahead(work: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """As ``map``, with every thread working on the items that come next."""
    threads = thread_count()
    if threads == 1:
        yield from map(work, items)
        return
    coming: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads, thread_name_prefix="gpucal") as pool:
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > 2 * threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpucal")
