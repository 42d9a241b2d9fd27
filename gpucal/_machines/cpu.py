"""CPU threads, through the library that the install compiles from ``kernels/cpu.cpp``."""

import ctypes
import mmap
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
from numpy.typing import DTypeLike

from gpucal._base.errors import BackendError
from gpucal._base.threads import threads_for
from gpucal._base.types import Array
from gpucal._machines.machine import Machine, Record, Resident, host_column
from gpucal._machines.sources import BUILD_FAILURE, LIBRARY, checksum, kernels_folder

_CACHE_LINE = 64
_HUGE_PAGE = 1 << 21
_REMEDY = (
    "install a C++ compiler (g++ 8 or later, or clang++), and then in the gpucal checkout run "
    '"pip install --force-reinstall --no-deps --no-cache-dir ."'
)


@cache
def _library() -> ctypes.CDLL | str:
    """The library, or why there is none. ctypes releases the GIL during each call."""
    path = kernels_folder() / LIBRARY
    if not path.exists():
        failure = path.with_name(BUILD_FAILURE)
        why = f" ({failure.read_text('utf-8')[:400]})" if failure.exists() else ""
        return f"gpucal was installed without its compiled loops{why}: {_REMEDY}"
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        return f"gpucal's compiled loops cannot be loaded ({error}): {_REMEDY}"
    if library.source_checksum() % 2**32 != checksum(path.parent):
        return "the sources in kernels/ have changed since they were compiled: run pip install -e ."
    return library


def why_no_library() -> str | None:
    library = _library()
    return library if isinstance(library, str) else None


def _aligned(memory: Array, boundary: int) -> Array:
    return memory[-memory.ctypes.data % boundary // memory.itemsize :]


class Cpu(Machine):
    name = "cpu"

    def __init__(self) -> None:
        library = _library()
        if isinstance(library, str):
            raise BackendError(library)
        self._library = library
        self.vector_level: int = library.vector_level()

    def describe(self, rows: int) -> str:
        threads = threads_for(rows)
        return f"CPU, {threads} thread{'s' * (threads > 1)}"

    def empty(self, size: int, dtype: DTypeLike = np.float64) -> Array:
        return np.empty(size, dtype)

    def cells(self, size: int) -> Array:
        """Rows must straddle no cache line. A large table lies in huge pages: they fill the cache
        evenly, and their addresses are found at once. Memory that is reused has small pages.
        """
        if 8 * size < _HUGE_PAGE // 8 or not hasattr(mmap, "MADV_HUGEPAGE"):
            return _aligned(np.zeros(size + _CACHE_LINE // 8), _CACHE_LINE)[:size]
        try:
            pages = mmap.mmap(-1, 8 * size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError from error
        with suppress(OSError):  # a kernel without huge pages
            pages.madvise(mmap.MADV_HUGEPAGE)
        cells = _aligned(np.frombuffer(pages), _HUGE_PAGE)[:size]
        cells[:: _HUGE_PAGE // 8] = 0  # threads that meet on a fresh page wait long for each other
        return cells

    def clear(self, array: Resident) -> None:
        array.fill(0)

    def put(self, array: Resident) -> Array:
        return host_column(array)

    def get(self, array: Resident) -> Array:
        return np.array(array)

    def address(self, array: Resident) -> int:
        if not isinstance(array, np.ndarray):
            raise TypeError(f"a {type(array).__name__} is not in the host's memory")
        return array.ctypes.data

    def copies(self, size: int, rows: int) -> int:
        # A copy must be filled and collected, which only enough rows repay.
        return min(threads_for(rows), max(1, 4 * rows // max(size, 1)))

    def launcher(self, loop: str, work: int, arguments: Record) -> Callable[[], None]:
        arguments.check_kind(loop)
        threads = min(threads_for(work), arguments.copies)
        pointer = ctypes.byref(arguments.struct)
        launch = partial(getattr(self._library, f"run_{loop}"), pointer, threads, self.vector_level)
        vars(launch)["arguments"] = arguments  # keeps the arrays alive
        return launch
