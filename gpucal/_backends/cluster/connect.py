"""A Dask client: the caller's, one for a running scheduler, or one for a new local cluster."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gpucal._base.errors import BackendError, InputError, import_extra
from gpucal._base.threads import thread_count
from gpucal._machines.cuda import visible_gpus

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_MOST_WORKERS = 256


@contextmanager
def dask_client(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """``scheduler`` is an address or a ``Client``. Only what was opened here is closed."""
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or a scheduler, not both")
    if workers is not None and not 1 <= workers <= _MOST_WORKERS:
        raise InputError(f"workers must be from 1 to {_MOST_WORKERS}, not {workers}")
    distributed = import_extra("distributed", feature="A cluster", extra="dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    with ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(_local_cluster(workers))
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise BackendError(f"cannot join the Dask scheduler {scheduler}: {error}") from error
        yield stack.enter_context(client)


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """A share of the CPUs for each worker, and a GPU each in turn."""
    threads = {"OMP_NUM_THREADS": str(max(1, thread_count() // workers))}
    return [
        threads | ({"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {})
        for number in range(workers)
    ]


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask
    from distributed import Nanny, Scheduler, SpecCluster

    options = _LOOPBACK | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    specification = {
        number: {"cls": Nanny, "options": options | {"env": environment}}
        for number, environment in enumerate(worker_environments(workers, visible_gpus()))
    }
    settings = {
        "distributed.worker.multiprocessing-method": "spawn",  # CUDA does not survive a fork
        "distributed.admin.large-graph-warning-threshold": "1PB",  # arrays are sent on purpose
        "distributed.diagnostics.nvml": False,
    }
    scheduler = {"cls": Scheduler, "options": _LOOPBACK | {"port": 0}}
    environment = dict(os.environ)
    try:
        with (
            dask.config.set(settings),
            SpecCluster(specification, scheduler, silence_logs=logging.CRITICAL) as cluster,
        ):
            yield cluster
    finally:
        # Dask limits threads for its workers by changing this process's own environment.
        os.environ.clear()
        os.environ.update(environment)
