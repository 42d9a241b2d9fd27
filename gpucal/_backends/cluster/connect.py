"""A fit on a Dask cluster: the caller's, a running one, or a new local one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeVar

from gpucal._backends.base import Backend
from gpucal._backends.cluster.backend import ClusterBackend, Loader
from gpucal._backends.cluster.workers import Workers
from gpucal._backends.select import Choice, gpu_warning
from gpucal._base.errors import BackendError, InputError, import_extra
from gpucal._data.pairs import PackedPairs
from gpucal._machines.devices import GpuError

T = TypeVar("T")

_MOST_WORKERS = 256
_TLS = (
    "If it requires TLS, write its address as tls://HOST:PORT, and name your credentials in Dask's "
    "configuration or in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"
)


def with_cluster(
    client: Any, split: Callable[[int], list[Loader]], choice: Choice, work: Callable[[Backend], T]
) -> tuple[T, PackedPairs, list[str]]:
    """As ``with_backend``, and the pairs' outline. ``split`` cuts them into so many shares."""

    def attempt(choice: Choice) -> tuple[T, PackedPairs]:
        with closing(Workers(client)) as workers:
            backend = ClusterBackend(workers, split(len(workers.addresses())), choice)
            return work(backend), backend.outline

    try:
        return *attempt(choice), []
    except GpuError as error:
        if choice.name != "auto":
            raise
        warning = gpu_warning(error)
    # Every step waits for the slowest worker, so the others would gain nothing from their GPUs.
    return *attempt(choice._replace(may_use_gpu=False)), [warning]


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
            from gpucal._backends.cluster.local import local_cluster

            scheduler = stack.enter_context(local_cluster(workers))
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise BackendError(
                f"cannot join the Dask scheduler {scheduler} ({error}). {_TLS}"
            ) from error
        yield stack.enter_context(client)
