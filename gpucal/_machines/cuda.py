"""A CUDA device through CuPy: its memory, and launching the kernels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpucal._base.errors import BackendError, GpucalError, InputError
from gpucal._base.types import Array
from gpucal._machines.devices import GpuError, NoGpuError, explained, import_cupy
from gpucal._machines.layouts import layout
from gpucal._machines.machine import Machine, Record, Resident, host_column, is_constant
from gpucal._machines.sources import kernels_folder

# Without the second, NVRTC takes a generic lambda for host code.
NVRTC_OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
_THREADS_PER_BLOCK = 256
_BLOCKS_PER_MULTIPROCESSOR = 8
# Enough copies of a table to give the atomics this many addresses, within a limit.
_ADDRESSES = 1 << 16
_MOST_COPIES = 256
# DLPack's numbers for CUDA memory: plain and managed.
_DLPACK_CUDA = (2, 13)


@cache
def kernel_files() -> dict[str, str]:
    """The file that makes each loop a kernel."""
    return {
        loop: path.name
        for path in sorted(kernels_folder().glob("*.cu"))
        for loop in re.findall(r"^KERNEL\((\w+)\)", path.read_text("utf-8"), re.MULTILINE)
    }


@cache
def kernel_source(name: str) -> str:
    """A file with its headers pasted in, so that CuPy's cache notices a change in any."""
    text = (kernels_folder() / name).read_text("utf-8")
    return re.sub(r'#include "(.+)"', lambda match: kernel_source(match[1]), text)


def is_on_gpu(values: Any) -> bool:
    """Whether a caller's array is in a CUDA device's memory."""
    if hasattr(values, "__dlpack_device__") and hasattr(values, "shape"):
        return values.__dlpack_device__()[0] in _DLPACK_CUDA
    return hasattr(values, "__cuda_array_interface__")


def as_cupy(values: Any) -> Any:
    """A view of a caller's device array. CuPy waits for the stream that fills it."""
    cupy = import_cupy()
    try:
        return cupy.from_dlpack(values) if hasattr(values, "__dlpack__") else cupy.asarray(values)
    except RuntimeError as error:
        raise explained(error) from error


class DeviceArray:
    """A flat array on a GPU. Only ``np.asarray`` brings it to the host."""

    def __init__(self, gpu: Cuda, memory: Any, repeats: int | None = None) -> None:
        """With ``repeats``, the memory holds one value that stands for so many."""
        self.gpu, self.memory, self._repeats = gpu, memory, repeats
        self.dtype: np.dtype[Any] = memory.dtype
        self.strides: tuple[int, ...] = memory.strides if repeats is None else (0,)

    def __len__(self) -> int:
        return int(self.memory.size if self._repeats is None else self._repeats)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        with self.gpu.working():
            values = np.asarray(self.memory.get(), dtype)
        return values if self._repeats is None else np.broadcast_to(values, self._repeats)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has another device, so it is sent the values."""
        return np.asarray, (np.asarray(self),)


class Cuda(Machine):
    """A device, by default the current one, proven by a real launch."""

    name = "cupy"

    def __init__(self, number: int | None = None) -> None:
        self._cupy = cupy = import_cupy()
        self._modules: dict[str, Any] = {}
        self._kernels: dict[str, Any] = {}
        try:
            if not cupy.cuda.runtime.driverGetVersion():
                raise NoGpuError(
                    "there is no NVIDIA driver: use a GPU node, or start the container "
                    "with --gpus all (Docker) or --nv (Apptainer)"
                )
            self._number = cupy.cuda.runtime.getDevice() if number is None else number
            properties = cupy.cuda.runtime.getDeviceProperties(self._number)
            self.model: str = properties["name"].decode()
            self._threads = min(_THREADS_PER_BLOCK, properties["maxThreadsPerBlock"])
            self._blocks = _BLOCKS_PER_MULTIPROCESSOR * properties["multiProcessorCount"]
            # CuPy's current device and stream belong to a thread, and several may call here.
            with cupy.cuda.Device(self._number):
                self._stream = cupy.cuda.get_current_stream()
            self._probe()
        except BackendError:
            raise
        except Exception as error:
            raise explained(error) from error

    def _probe(self) -> None:
        out = self.zeros(1)
        table = self.record("Table", cells=self.put(np.ones(2)), size=1, copies=2)
        self.run("Collect", 1, rows=1, width=1, count=1, table=table, start=0, out=out)
        if self.get(out)[0] != 2:
            raise RuntimeError("a test kernel gave a wrong sum")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around every call of CuPy, since a kernel's error surfaces at some later one."""
        try:
            with self._cupy.cuda.Device(self._number):
                # Not "with stream": on leaving that, CuPy 14.2 forgets the caller's Stream.use().
                callers = self._cupy.cuda.get_current_stream()
                self._stream.use()
                try:
                    yield
                finally:
                    callers.use()
        except MemoryError as error:
            # RMM's allocator raises the plain kind, and NumPy on the host a kind of its own.
            if type(error) not in (MemoryError, self._cupy.cuda.memory.OutOfMemoryError):
                raise
            raise GpuError(
                f"too little GPU memory on {self.model} ({error}). Free the GPU, spread the "
                "pairs over several with --workers, or use --backend cpu"
            ) from error
        except GpucalError:
            raise
        except Exception as error:  # CuPy's errors share no narrower base
            raise explained(error) from error

    def describe(self, rows: int) -> str:
        return self.model

    def adopt(self, array: Any, name: str) -> DeviceArray:
        """A caller's CuPy array, without a copy."""
        if array.device.id != self._number:
            raise InputError(f"{name} is on GPU {array.device.id}, and others on {self._number}")
        return DeviceArray(self, array)

    def empty(self, size: int, dtype: DTypeLike = np.float64) -> DeviceArray:
        with self.working():
            return DeviceArray(self, self._cupy.empty(size, dtype=dtype))

    def clear(self, array: Resident) -> None:
        with self.working():
            array.memory.fill(0)

    def put(self, array: Resident) -> DeviceArray:
        if isinstance(array, DeviceArray) and array.gpu is self:
            return array
        constant = is_constant(array := np.asarray(array))
        values = np.ascontiguousarray(host_column(array[:1] if constant else array))
        # Not cupy.asarray, which stages through pinned memory and keeps it.
        memory = self.empty(len(values), values.dtype).memory
        with self.working():
            memory.set(values)
        return DeviceArray(self, memory, len(array) if constant else None)

    def get(self, array: Resident) -> Array:
        return np.asarray(array)

    def address(self, array: Resident) -> int:
        if not isinstance(array, DeviceArray) or array.gpu is not self:
            raise TypeError(f"a {type(array).__name__} is not in this GPU's memory")
        return int(array.memory.data.ptr)

    def copies(self, size: int, rows: int) -> int:
        return max(1, min(_MOST_COPIES, min(_ADDRESSES, rows) // max(size, 1)))

    def launcher(self, loop: str, work: int, arguments: Record) -> Callable[[], None]:
        arguments.check_kind(loop)
        if loop not in self._kernels:
            with self.working():
                if (file := kernel_files()[loop]) not in self._modules:
                    code = kernel_source(file)
                    self._modules[file] = self._cupy.RawModule(code=code, options=NVRTC_OPTIONS)
                self._kernels[loop] = self._modules[file].get_function(f"run_{loop}")
        grid = max(1, min(self._blocks, -(-work // self._threads)))
        struct_type = _struct_type(loop)

        def launch() -> None:
            # CuPy passes a NumPy array of one item by value.
            struct = np.frombuffer(arguments.struct, struct_type)
            with self.working():
                self._kernels[loop]((grid,), (self._threads,), (struct,))

        return launch


@cache
def _struct_type(loop: str) -> np.dtype[Any]:
    dtype: np.dtype[Any] = np.dtype(layout(loop).struct)
    return dtype
