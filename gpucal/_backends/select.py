"""Which back end runs a calibration."""

from collections.abc import Callable
from importlib import import_module
from typing import TypeVar

from gpucal._backends.base import Backend
from gpucal._backends.gpu.device import CudaDevice, NoGpuError, may_have_gpu
from gpucal._base.errors import BackendError, InputError
from gpucal._data.pairs import PackedPairs

T = TypeVar("T")

# Dearer fits need more loops compiled, so the choice stops following their cost here.
_MOST_COST = 40

BACKENDS = {
    "cupy": "gpucal._backends.gpu.backend:CupyBackend",
    "numba": "gpucal._backends.numba_backend:NumbaBackend",
    "numpy": "gpucal._backends.numpy_backend:NumpyBackend",
}


def check_backend(name: str, *, here: bool) -> None:
    """Fail now, before any pairs are read, if this back end is unknown or cannot run here."""
    if name != "auto" and name not in BACKENDS:
        raise InputError(f"backend must be auto, {', '.join(BACKENDS)}; not {name!r}")
    if name == "cupy" and here:
        CudaDevice()


def create_backend(name: str, pairs: PackedPairs, first_row: int = 0) -> Backend:
    module, _, attribute = BACKENDS[name].partition(":")
    try:
        backend: Callable[[PackedPairs, int], Backend] = getattr(import_module(module), attribute)
    except (ImportError, OSError) as error:
        raise BackendError(f"the {name} back end cannot be loaded: {error}") from error
    return backend(pairs, first_row)


def with_backend(
    name: str,
    pairs: PackedPairs,
    work: Callable[[Backend], T],
    *,
    cost: int = 1,
    first_row: int = 0,
) -> tuple[T, list[str]]:
    """The result of ``work``, and warnings. Only ``auto`` ever falls back to the CPU."""
    if name != "auto":
        return work(create_backend(name, pairs, first_row)), []
    warnings = []
    try:
        if may_have_gpu():
            return work(create_backend("cupy", pairs, first_row)), []
    except NoGpuError:
        pass
    except BackendError as error:
        warnings.append(f"running on the CPU, because of this: {error}")
    name = "numpy"
    return work(create_backend(name, pairs, first_row)), warnings
