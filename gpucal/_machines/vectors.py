"""Vectors over channels and unknowns, which stay where the pairs are.

On the host a vector is a NumPy array. On a GPU it takes NumPy's operators and ufuncs, slices, and
the functions below, and CuPy does the work. Anything else brings it to the host.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from gpucal._base.types import Array, Floats
from gpucal._machines.cuda import Cuda, DeviceArray
from gpucal._machines.devices import import_cupy
from gpucal._machines.machine import Machine

Vector: TypeAlias = Any


class DeviceVector(DeviceArray, NDArrayOperatorsMixin):
    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: tuple[Any, ...] = ()
    ) -> Vector:
        if method != "__call__":
            return NotImplemented
        found = _on_gpu(self.gpu, getattr(import_cupy(), ufunc.__name__), *inputs)
        for target in out:
            target[:] = found
        return out[0] if out else found

    def __getitem__(self, rows: slice) -> Vector:
        return _on_gpu(self.gpu, lambda memory: memory[rows], self)

    def __setitem__(self, rows: slice, values: Any) -> None:
        _on_gpu(self.gpu, lambda memory, new: memory.__setitem__(rows, new), self, values)

    def astype(self, dtype: DTypeLike) -> Vector:
        return _on_gpu(self.gpu, lambda memory: memory.astype(dtype), self)

    def copy(self) -> Vector:
        return _on_gpu(self.gpu, lambda memory: memory.copy(), self)


def _on_gpu(gpu: Cuda, function: Callable[..., Any], *arguments: Any) -> Vector:
    """The function of CuPy's arrays, for which any on the host are uploaded."""
    held = [_memory(gpu, each) if _is_array(each) else each for each in arguments]
    with gpu.working():
        found = function(*held)
    return None if found is None else DeviceVector(gpu, found)


def _memory(gpu: Cuda, values: Any) -> Any:
    held = gpu.put(values)
    if held.dtype == values.dtype or values.dtype != bool:
        return held.memory
    with gpu.working():  # truth values travel as bytes
        return held.memory.astype(bool)


def _is_array(value: Any) -> bool:
    return isinstance(value, DeviceArray) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _gpu_of(*vectors: Any) -> Cuda | None:
    return next((each.gpu for each in vectors if isinstance(each, DeviceArray)), None)


def as_vector(machine: Machine | None, values: Any) -> Vector:
    """In this machine's memory, or else in the host's. It is copied only if need be."""
    if isinstance(machine, Cuda):
        return DeviceVector(machine, _memory(machine, values))
    return np.require(values, requirements=("C", "A"))


def beside(vector: Vector, values: Any) -> Vector:
    """The values, where the vector is."""
    return as_vector(_gpu_of(vector), values)


def zeros_beside(vector: Vector, size: int) -> Vector:
    gpu = _gpu_of(vector)
    return as_vector(gpu, gpu.zeros(size)) if gpu else np.zeros(size)


def padded(vector: Vector, size: int) -> Vector:
    """A copy, with zeros up to this size."""
    longer = zeros_beside(vector, size)
    longer[: len(vector)] = vector
    return longer


def summed(vectors: Iterable[Vector]) -> Vector:
    """Entry by entry."""
    each = iter(vectors)
    total = next(each).astype(np.float64)
    for vector in each:
        total += vector
    return total


def totals(*vectors: Vector) -> list[float]:
    """The sum of each, in one download."""
    if gpu := _gpu_of(*vectors):
        sums = _on_gpu(gpu, lambda *each: import_cupy().stack([v.sum() for v in each]), *vectors)
        return [float(value) for value in np.asarray(sums)]
    return [float(vector.sum()) for vector in vectors]


def largest(vector: Vector) -> float:
    """Of the magnitudes."""
    if gpu := _gpu_of(vector):
        return float(np.asarray(_on_gpu(gpu, lambda memory: memory.max(), np.abs(vector))))
    return float(max(vector.max(), -vector.min()))


def clipped(vector: Vector, low: Any, high: Any) -> Vector:
    return np.minimum(np.maximum(vector, low), high)


def rough_exp(vector: Vector) -> Vector:
    """In single precision, which is several times as fast and as exact as the pairs' weights."""
    return np.exp(vector.astype(np.float32)).astype(np.float64)


def rough_log(vector: Vector) -> Vector:
    return np.log(np.minimum(vector, 1e38).astype(np.float32)).astype(np.float64)


class Keys:
    """A key from 0 up to ``count`` for each entry of some vectors."""

    def __init__(self, like: Vector, keys: Array, count: int = 0) -> None:
        self.on_host = np.ascontiguousarray(keys, np.int64)
        if self.on_host.min(initial=0) < 0:
            raise ValueError("keys cannot be negative")
        self.count = max(count, int(self.on_host.max(initial=-1)) + 1)
        self.keys: Vector = beside(like, self.on_host)

    def sums(self, values: Vector) -> Vector:
        """For each key, of its entries."""
        if gpu := _gpu_of(self.keys):
            sums = zeros_beside(self.keys, self.count)
            _on_gpu(gpu, import_cupy().add.at, sums, self.keys, values)
            return sums
        keys, starts = self.on_host, self._run_starts
        if starts is not None:
            keys, values = keys[starts], np.add.reduceat(values, starts, dtype=np.float64)
        return np.bincount(keys, values, self.count).astype(np.float64, copy=False)

    @cached_property
    def _run_starts(self) -> Array | None:
        """Of runs of equal keys, if they are long: a CPU sums those several times as fast."""
        starts = np.flatnonzero(np.r_[True, self.on_host[1:] != self.on_host[:-1]])
        return starts if 16 * len(starts) < len(self.on_host) else None

    def take(self, values: Vector) -> Vector:
        """For each entry, the value of its key."""
        if gpu := _gpu_of(self.keys):
            return _on_gpu(gpu, lambda memory, keys: memory[keys], values, self.keys)
        return values.take(self.keys)

    def totals(self, values: Vector) -> Vector:
        """For each entry, the sum over those with its key."""
        return self.take(self.sums(values))


class Matrix:
    """A dense matrix of few rows. Its products need neither BLAS's threads nor cuBLAS."""

    def __init__(self, like: Vector, values: Floats) -> None:
        self._shape, self._values = values.shape, beside(like, values.ravel())

    def times(self, vector: Vector, *, transposed: bool = False) -> Vector:
        def multiply(values: Any, factors: Any) -> Any:
            shape = (-1, 1) if transposed else (1, -1)
            return (values.reshape(self._shape) * factors.reshape(shape)).sum(int(not transposed))

        if gpu := _gpu_of(self._values):
            return _on_gpu(gpu, multiply, self._values, vector)
        return np.einsum(
            "ik,i" if transposed else "ik,k", self._values.reshape(self._shape), vector
        )
