"""From a source of pairs to the back end that holds them, here or on a cluster."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpucal._backends.base import Backend
from gpucal._backends.select import Choice, check_backend, gpu_warning, with_backend
from gpucal._base.types import Progress
from gpucal._data.pairs import PackedPairs, dropped_warnings, no_pairs_error
from gpucal._jobs.source import Source
from gpucal._machines.devices import GpuError, release_gpu_memory

T = TypeVar("T")


class Hardware(NamedTuple):
    """Where a job runs, as the keywords of these names say."""

    backend: str = "auto"
    workers: int | None = None
    scheduler: Any = None


def run_on(
    hardware: Hardware, source: Source, work: Callable[[Backend], T], cost: int, progress: Progress
) -> tuple[T, PackedPairs, list[str]]:
    """The result of the work, which costs so many plain fits; the pairs' outline; and warnings."""
    is_here = hardware.workers is None and hardware.scheduler is None
    check_backend(hardware.backend, here=is_here)
    choice = Choice(hardware.backend, cost)
    if is_here:
        result, pairs, fallback = _run_here(choice, source, work, progress)
    else:
        from gpucal._backends.cluster.connect import dask_client, with_cluster

        with dask_client(hardware.workers, hardware.scheduler) as client:
            progress("reading on the workers", 0, None)
            result, pairs, fallback = with_cluster(
                client, lambda shares: [share.load for share in source.split(shares)], choice, work
            )
    return result, pairs, [*fallback, *pairs.warnings, *dropped_warnings(pairs.dropped)]


def _run_here(
    choice: Choice, source: Source, work: Callable[[Backend], T], progress: Progress
) -> tuple[T, PackedPairs, list[str]]:
    warnings: list[str] = []
    used: set[str] = set()

    def noted(backend: Backend) -> T:
        used.add(backend.name)
        return work(backend)

    try:
        pairs = source.load(progress, on_device=choice.name in ("auto", "cupy"))
    except GpuError as error:  # while packing arrays that are on it
        if choice.name != "auto":
            raise
        choice, warnings = choice._replace(may_use_gpu=False), [gpu_warning(error)]
        pairs = source.load(progress)
    if not len(pairs):
        raise no_pairs_error(pairs.inputs, pairs.dropped, pairs.warnings)
    try:
        result, fallback = with_backend(choice, pairs, noted)
        pairs = pairs.select(slice(0))
        return result, pairs, [*warnings, *fallback]
    finally:
        if "cupy" in used:
            release_gpu_memory()
