"""A CUDA device through CuPy: finding it, its memory, and launching the kernels."""

import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np

from gpucal._base.caches import cache_outside_home
from gpucal._base.errors import BackendError
from gpucal._base.types import Array

INDEX_TYPES = {"uint16": "unsigned short", "uint32": "unsigned int"}
_THREADS_PER_BLOCK = 256
_BLOCKS_PER_MULTIPROCESSOR = 8
_INSTALL = 'in the gpucal checkout, run pip install ".[cuda12]" (or ".[cuda13]")'


class NoGpuError(BackendError):
    """There is no GPU to use, as opposed to one that fails."""


class GpuMemoryError(BackendError):
    """The pairs do not fit the device."""


def kernel_source(index_type: str) -> str:
    """The CUDA source of all kernels, for one type of channel index."""
    constants = {
        "INDEX": INDEX_TYPES[index_type],
    }
    parts = [f"#define {name} {value}" for name, value in constants.items()]
    for name in ("common.cu", "pairs.cu", "vectors.cu"):
        parts += [f'#line 1 "{name}"', (files("gpucal.kernels") / name).read_text("utf-8")]
    return "\n".join(parts)


def _import_cupy() -> Any:
    cache_outside_home("CUPY_CACHE_DIR", "cupy")
    try:
        with warnings.catch_warnings(action="ignore"):
            import cupy
    except (ImportError, OSError, RuntimeError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpuError(f"CuPy is not installed: {_INSTALL}") from error
        raise BackendError(f"CuPy cannot be loaded ({error}): {_INSTALL}") from error
    return cupy


def may_have_gpu() -> bool:
    """False without a driver, which is found out far sooner than CuPy is imported."""
    if sys.platform == "linux" and "cupy" not in sys.modules:
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            return False
    return True


def visible_gpus() -> list[str]:
    """Values for CUDA_VISIBLE_DEVICES that each select one of this process's GPUs."""
    try:
        count = _import_cupy().cuda.runtime.getDeviceCount() if may_have_gpu() else 0
    except RuntimeError:
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return listed.split(",")[:count] if listed else [str(number) for number in range(count)]


class CudaDevice:
    """The current device, proven by a real launch."""

    def __init__(self) -> None:
        self._cupy = cupy = _import_cupy()
        self._modules: dict[str, Any] = {}
        self._kernels: dict[tuple[str, str], Any] = {}
        try:
            if not cupy.cuda.runtime.driverGetVersion():
                raise NoGpuError(
                    "there is no NVIDIA driver: use a GPU node, or start the container "
                    "with --gpus all (Docker) or --nv (Apptainer)"
                )
            properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
            self.name: str = properties["name"].decode()
            self._threads = min(_THREADS_PER_BLOCK, properties["maxThreadsPerBlock"])
            self._blocks = _BLOCKS_PER_MULTIPROCESSOR * properties["multiProcessorCount"]
            self._probe()
        except BackendError:
            raise
        except Exception as error:  # CuPy's compile errors share no narrower base with the rest
            if "cudaErrorNoDevice" in str(error):
                raise NoGpuError(
                    "the driver shows no GPU: check CUDA_VISIBLE_DEVICES and the job's GPU request"
                ) from error
            raise BackendError(
                f"the GPU cannot run a kernel ({str(error).strip()}): check nvidia-smi, and that "
                f"the driver supports the CUDA version of the extra; {_INSTALL}"
            ) from error

    def _probe(self) -> None:
        out = self.zeros(1)
        one = np.int64(1)
        self.launch("collect", 1, self.upload(np.ones(2)), np.int32(2), one, out, np.int64(0))
        if out.get()[0] != 2:
            raise RuntimeError("a test kernel gave a wrong sum")

    @contextmanager
    def _allocating(self, size: int) -> Iterator[None]:
        try:
            yield
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            free, total = self._cupy.cuda.runtime.memGetInfo()
            raise GpuMemoryError(
                f"too little GPU memory: {self.name} has {free / 1e9:.2f} of {total / 1e9:.2f} GB "
                f"free and the next array needs {size / 1e9:.2f} GB. Free the GPU, spread the "
                "pairs over several with --workers, or use --backend numba"
            ) from error

    def upload(self, array: Array) -> Any:
        with self._allocating(array.nbytes):
            return self._cupy.asarray(np.ascontiguousarray(array))

    def zeros(self, size: int, dtype: type[np.generic] = np.float64) -> Any:
        with self._allocating(size * np.dtype(dtype).itemsize):
            return self._cupy.zeros(size, dtype=dtype)

    def launch(self, kernel: str, rows: int, *arguments: Any, index_type: str = "uint16") -> None:
        """CuPy checks no argument, so scalars must come typed. None is a null pointer."""
        if index_type not in self._modules:
            self._modules[index_type] = self._cupy.RawModule(code=kernel_source(index_type))
        if (index_type, kernel) not in self._kernels:
            self._kernels[index_type, kernel] = self._modules[index_type].get_function(kernel)
        grid = max(1, min(self._blocks, -(-rows // self._threads)))
        typed = tuple(np.uint64(0) if value is None else value for value in arguments)
        self._kernels[index_type, kernel]((grid,), (self._threads,), typed)
