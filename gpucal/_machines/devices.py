"""Which GPUs there are. Nothing here opens one, since a GPU may take only one process."""

import ctypes
import gc
import os
import re
import sys
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from gpucal._base.caches import cache_outside_home
from gpucal._base.errors import BackendError

_INSTALL = 'in the gpucal checkout, run pip install ".[cuda12]" (or ".[cuda13]")'
# What cuInit returns for a driver that is only a stub to link against, and for one with no GPU.
_NO_GPU_CODES = (34, 100)


class NoGpuError(BackendError):
    """There is no GPU to use."""


class GpuError(BackendError):
    """There is a GPU, but it cannot do the work."""


def import_cupy() -> Any:
    cache_outside_home("CUPY_CACHE_DIR", "cupy")
    _load_matching_nvrtc()
    try:
        with warnings.catch_warnings(action="ignore"):
            import cupy
    except (ImportError, OSError, RuntimeError) as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        why = "is not installed" if is_absent else f"cannot be loaded ({error})"
        kind = GpuError if _driver_has_gpu() else NoGpuError
        raise kind(f"CuPy {why}: {_INSTALL}") from error
    return cupy


@cache
def _load_matching_nvrtc() -> None:
    """CuPy for CUDA 12 would take NVRTC 13, as PyTorch brings it, and that has dropped the V100."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError, OSError):
        metadata.distribution("cupy-cuda12x")
        wheel = metadata.distribution("nvidia-cuda-nvrtc-cu12")
        ctypes.CDLL(str(wheel.locate_file("nvidia/cuda_nvrtc/lib/libnvrtc.so.12")))


def cuda_versions() -> dict[str, str]:
    """Of NVRTC, and the newest CUDA that the driver supports, as far as they are there."""
    versions = {}
    with suppress(Exception):  # CuPy's errors share no narrower base
        cuda = import_cupy().cuda
        if driver := cuda.runtime.driverGetVersion():
            versions["driver for CUDA"] = f"{driver // 1000}.{driver % 1000 // 10}"
        versions["NVRTC"] = ".".join(map(str, cuda.nvrtc.getVersion()))
    return versions


def release_gpu_memory() -> None:
    """CuPy would keep what a fit has freed, and other processes could not use it."""
    gc.collect()
    with suppress(Exception):  # a GPU that has failed
        import_cupy().get_default_memory_pool().free_all_blocks()


def _driver_has_gpu() -> bool:
    try:
        return ctypes.CDLL("libcuda.so.1").cuInit(0) not in _NO_GPU_CODES
    except OSError:
        return False


def may_have_gpu() -> bool:
    """The driver can deny it far sooner than CuPy is imported."""
    return sys.platform != "linux" or "cupy" in sys.modules or _driver_has_gpu()


def visible_gpus() -> list[str]:
    """Values for CUDA_VISIBLE_DEVICES that each select one of this process's GPUs."""
    try:
        count = import_cupy().cuda.runtime.getDeviceCount() if may_have_gpu() else 0
    except RuntimeError:
        return []
    if not count:
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in listed.split(",")] if listed else _listed_by_driver()
    # Of several MIG instances, a process may count only the first.
    if any(name.startswith("MIG-") for name in names):
        return names
    return names[:count] if listed else [str(number) for number in range(count)]


def _listed_by_driver() -> list[str]:
    """The UUID of each MIG instance, and of each GPU that has none."""
    import subprocess

    listing = ""
    with suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.check_output(
            ["nvidia-smi", "-L"], text=True, stderr=subprocess.DEVNULL, timeout=60
        )
    gpus = [re.findall(r"UUID: ([^\s)]+)", gpu) for gpu in re.split(r"(?m)^GPU ", listing)]
    return [name for names in gpus for name in names[1:] or names]


def explained(error: Exception) -> BackendError:
    """An error of CuPy's, with its remedy."""
    text = str(error).strip()
    if "cudaErrorNoDevice" in text:
        return NoGpuError(
            "the driver shows no GPU: check CUDA_VISIBLE_DEVICES and the job's GPU request"
        )
    if re.search("DevicesUnavailable|DEVICE_UNAVAILABLE", text):
        return GpuError(
            f"another process holds the GPU ({text}). In exclusive-process mode a GPU takes only "
            "one: see nvidia-smi, and ask for no more --workers than GPUs"
        )
    return GpuError(
        f"the GPU cannot run a kernel ({text}): check nvidia-smi, and that "
        f"the driver supports the CUDA version of the extra; {_INSTALL}"
    )
