"""Which back end runs a calibration."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from gpucal._backends.base import Backend
from gpucal._backends.compiled.backend import CompiledBackend
from gpucal._base.errors import InputError
from gpucal._data.hits import PackedHits
from gpucal._data.pairs import PackedPairs
from gpucal._machines.cpu import Cpu, why_no_library
from gpucal._machines.cuda import Cuda
from gpucal._machines.devices import GpuError, NoGpuError, may_have_gpu

T = TypeVar("T")

BACKENDS = ("cupy", "cpu", "numpy")
# Earlier names, which keep working.
ALIASES = {"numba": "cpu"}
# Pairs times the fit's cost. Starting CUDA takes about a second, in which a CPU does this much.
_WORTH_A_GPU = 20_000_000
# From here on, NumPy keeps a user waiting for longer than a second.
_SLOW_IN_NUMPY = 1_000_000


class Choice(NamedTuple):
    """The back end that was asked for, and what ``auto`` goes by."""

    name: str
    # The fit's work, in plain fits.
    cost: int = 1
    may_use_gpu: bool = True


def check_backend(name: str, *, here: bool) -> None:
    """Fail now, before any pairs are read, if this back end is unknown or cannot run here."""
    name = ALIASES.get(name, name)
    if name != "auto" and name not in BACKENDS:
        raise InputError(f"backend must be auto, {', '.join(BACKENDS)}; not {name!r}")
    if here and name == "cupy":
        Cuda()
    if here and name == "cpu":
        Cpu()


def create_backend(name: str, pairs: PackedPairs, first_row: int = 0) -> Backend:
    if name == "numpy":
        from gpucal._backends.numpy_backend import NumpyBackend
        from gpucal._backends.numpy_hits import NumpyHits

        pairs = pairs.on_host().checked()
        if isinstance(pairs, PackedHits):
            return NumpyHits(pairs, first_row)
        return NumpyBackend(pairs, first_row)
    machine, pairs = (pairs.gpu or Cuda(), pairs) if name == "cupy" else (Cpu(), pairs.on_host())
    backend: Backend
    if isinstance(pairs, PackedHits):
        from gpucal._backends.compiled.hits import CompiledHits

        backend = CompiledHits(machine, pairs, first_row)
    else:
        backend = CompiledBackend(machine, pairs, first_row)
    backend.name = name
    return backend


def with_backend(
    choice: Choice, pairs: PackedPairs, work: Callable[[Backend], T], first_row: int = 0
) -> tuple[T, list[str]]:
    """The result of ``work``, and warnings. Only ``auto`` ever falls back."""
    if choice.name != "auto":
        return work(create_backend(choice.name, pairs, first_row)), []
    warnings, missing, size = [], why_no_library(), len(pairs) * choice.cost
    is_large = size >= (_SLOW_IN_NUMPY if missing else _WORTH_A_GPU)
    try:
        if choice.may_use_gpu and (pairs.gpu or (is_large and may_have_gpu())):
            return work(create_backend("cupy", pairs, first_row)), []
    except NoGpuError:
        pass
    except GpuError as error:
        warnings.append(gpu_warning(error))
    if missing and is_large:
        warnings.append(f"running on NumPy, which is many times slower, because {missing}")
    return work(create_backend("numpy" if missing else "cpu", pairs, first_row)), warnings


def gpu_warning(error: GpuError) -> str:
    return f"running on the CPU, because of this: {error}"
