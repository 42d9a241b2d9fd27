"""A caller's columns that are on a GPU, and stay there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucal._data.arrays import as_column
from gpucal._machines.cuda import Cuda, DeviceArray, as_cupy, is_on_gpu
from gpucal._machines.machine import Resident, is_constant, is_readable
from gpucal._machines.rows import pick

_LABELS = ("ch1", "ch2", "event")


def adopt_columns(columns: Mapping[str, Any]) -> tuple[Cuda, dict[str, Resident]] | None:
    """All columns on the GPU that some are on. None if none is, or if only the host reads them."""
    arrays = {name: as_cupy(values) for name, values in columns.items() if is_on_gpu(values)}
    if not arrays:
        return None
    others = {name: as_column(v, name) for name, v in columns.items() if name not in arrays}
    for name, array in (arrays | others).items():
        plain = array.ndim == 1 and is_readable(array.dtype) and not hasattr(array, "mask")
        if not plain or (name in _LABELS and array.dtype.kind == "f"):
            return None
    if len({(arrays | others)[name].dtype == np.uint64 for name in ("ch1", "ch2")}) > 1:
        return None
    gpu = Cuda(next(iter(arrays.values())).device.id)
    held = {name: gpu.adopt(array, name) for name, array in arrays.items()}
    return gpu, held | {name: gpu.put(array) for name, array in others.items()}


def scaled(
    a: Resident, b: Resident | None = None, *, times: float = 1, over: float = 1
) -> Resident:
    """(a − b) · times / over, where ``a`` is. A constant stays one value."""
    if b is None and is_constant(a):
        constant = np.broadcast_to(float(pick(a, slice(1))[0]) * times / over, len(a))
        return a.gpu.put(constant) if isinstance(a, DeviceArray) else constant
    if not isinstance(a, DeviceArray):
        with np.errstate(invalid="ignore", over="ignore"):
            return (a if b is None else np.subtract(a, b, dtype=np.float64)) * times / over
    out = a.gpu.empty(len(a))
    a.gpu.run("Scale", len(a), rows=len(a), a=a, b=b, times=times, over=over, out=out)
    return out
