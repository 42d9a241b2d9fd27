"""When and how loops are compiled with Numba."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from gpucal._base.caches import scratch_cache

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Pairs from which compiled loops beat NumPy, with and without Numba still to be loaded.
_WORTH_LOADING = 1_000_000
_WORTH_CALLING = 50_000


def worth_compiling(pairs: int) -> bool:
    """Whether this many pairs repay Numba's start-up."""
    return pairs >= (_WORTH_CALLING if "numba" in sys.modules else _WORTH_LOADING)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compile on first call, without the GIL or reference counts, and cache on disk."""
    import numba

    decorate = numba.njit(nogil=True, cache=True, error_model="numpy", _nrt=False)
    try:
        return cast(Callable[..., T], decorate(function))
    except RuntimeError:  # neither the package's folder nor the home is writable
        numba.config.CACHE_DIR = str(scratch_cache("numba"))
        return cast(Callable[..., T], decorate(function))


def inlined(function: F) -> F:
    """A piece of a compiled loop."""
    import numba

    return cast(F, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))
