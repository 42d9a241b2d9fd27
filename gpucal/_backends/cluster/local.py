"""The cluster that ``--workers`` starts. On a shared node, it must serve only its owner."""

import asyncio
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Nanny, Scheduler, Security, SpecCluster, Worker

from gpucal._base.errors import import_extra
from gpucal._base.threads import thread_count
from gpucal._machines.devices import visible_gpus

_GPUS = "CUDA_VISIBLE_DEVICES"


class _WithoutHttp:
    """Even with no dashboard, Dask would serve logs and metrics to anyone over HTTP."""

    def start_http_server(self, *arguments: Any, **keywords: Any) -> None:
        pass


class _Scheduler(_WithoutHttp, Scheduler):  # type: ignore[misc]
    pass


class _Worker(_WithoutHttp, Worker):  # type: ignore[misc]
    pass


class _Nanny(Nanny):  # type: ignore[misc]
    """Dask sets a worker's environment only after the worker has imported the user's script, which
    may open a GPU. So each is started with this process's environment set to its own, in turn."""

    def __init__(self, *arguments: Any, turn: asyncio.Lock, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._turn = turn

    async def instantiate(self) -> Any:
        if _GPUS not in self.env:
            return await super().instantiate()
        async with self._turn:
            os.environ[_GPUS] = self.env[_GPUS]
            return await super().instantiate()


def worker_environments(workers: int, gpus: list[str]) -> list[dict[str, str]]:
    """A share of the CPUs for each worker, and a GPU each in turn."""
    threads = {"OMP_NUM_THREADS": str(max(1, thread_count() // workers))}
    return [
        threads | ({_GPUS: gpus[number % len(gpus)]} if gpus else {}) for number in range(workers)
    ]


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Every port is on loopback, and wants a TLS certificate that was made for this run."""
    import_extra("cryptography", feature="--workers", extra="dask")
    security = Security.temporary()
    shared = {"host": "127.0.0.1", "protocol": "tls", "security": security, "dashboard": False}
    scheduler = {"cls": _Scheduler, "options": shared | {"port": 0}}
    options = shared | {
        "worker_class": _Worker,
        "turn": asyncio.Lock(),
        "nthreads": 1,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    specification = {
        number: {"cls": _Nanny, "options": options | {"env": environment}}
        for number, environment in enumerate(worker_environments(workers, visible_gpus()))
    }
    settings = {
        "distributed.worker.multiprocessing-method": "spawn",  # CUDA does not survive a fork
        "distributed.admin.large-graph-warning-threshold": "1PB",  # arrays are sent on purpose
        "distributed.diagnostics.nvml": False,
    }
    environment = dict(os.environ)
    try:
        with (
            # Workers import from their scratch folder, whose default parent any user can own.
            tempfile.TemporaryDirectory(prefix="gpucal-", ignore_cleanup_errors=True) as scratch,
            dask.config.set(settings | {"temporary-directory": scratch}),
            SpecCluster(
                specification, scheduler, security=security, silence_logs=logging.CRITICAL
            ) as cluster,
        ):
            yield cluster
    finally:
        # Dask limits threads for its workers by changing this process's own environment.
        os.environ.clear()
        os.environ.update(environment)
