"""Columns as Arrow arrays, built from buffers because ``pyarrow.array`` imports pandas."""

from typing import Any

import numpy as np
import pyarrow as pa

from gpucal._base.threads import thread_count
from gpucal._base.types import Array
from gpucal._data.arrays import as_column, library_of, split_empty, with_empty


def limit_threads() -> None:
    """Keep Arrow's pool within the CPUs that this process was given."""
    pa.set_cpu_count(min(pa.cpu_count(), thread_count()))


def to_arrow(values: Any, name: str) -> Any:
    """One contiguous Arrow array; a two-dimensional array becomes lists of one size."""
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    if isinstance(values, pa.Array):
        return values
    if library_of(values) == "awkward":
        import awkward as ak

        return ak.to_arrow(values, extensionarray=False)
    if getattr(values, "ndim", 1) > 1:
        inner = to_arrow(values.reshape(-1, *values.shape[2:]), name)
        return pa.FixedSizeListArray.from_arrays(inner, values.shape[1])
    array, empty = split_empty(as_column(values, name))
    present = None if empty is None else pa.py_buffer(np.packbits(~empty, bitorder="little"))
    if array.dtype.kind in "US":
        return _strings(array, present)
    if array.dtype.kind not in "iuf":
        return pa.array(array, mask=empty)
    array = np.ascontiguousarray(array, np.float64 if array.itemsize > 8 else None)
    kind = pa.from_numpy_dtype(array.dtype)
    return pa.Array.from_buffers(kind, len(array), [present, pa.py_buffer(array)])


def _strings(array: Array, present: Any) -> Any:
    encoded = np.ascontiguousarray(array)
    if array.dtype.kind == "U":
        letters = encoded.view(np.uint32)
        if letters.max(initial=0) < 128:
            encoded = letters.astype(np.uint8).view(f"S{array.itemsize // 4}")
        else:
            encoded = np.char.encode(array, "utf-8")
    lengths = np.char.str_len(encoded)
    padded = encoded.view(np.uint8).reshape(len(array), encoded.itemsize)
    text = padded[np.arange(encoded.itemsize) < lengths[:, None]]
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return pa.StringArray.from_buffers(len(array), *map(pa.py_buffer, (offsets, text)), present)


def holds_lists(values: Any) -> bool:
    """Whether a chunk's column has several values in each row."""
    if library_of(values) == "pyarrow":
        return hasattr(values.type, "value_field")
    return bool(values.ndim > 1)


def concatenate(parts: list[Any], name: str) -> Any:
    """Chunks of a column as one NumPy array, or as one Arrow array if they are nested."""
    is_record = isinstance(parts[0], pa.Array) and pa.types.is_nested(parts[0].type)
    if is_record or holds_lists(parts[0]) or getattr(parts[0], "fields", None):
        return pa.concat_arrays([to_arrow(part, name) for part in parts])
    arrays = [as_column(part, name) for part in parts]
    # A chunk of empty cells has no type of its own.
    dtype = next((a.dtype for a in arrays if np.ma.count(a)), arrays[0].dtype)
    values = [np.asarray(a, None if np.ma.count(a) else dtype) for a in arrays]
    return with_empty(np.concatenate(values), np.concatenate([*map(np.ma.getmaskarray, arrays)]))


def as_lists(flat: Array, counts: Array, name: str) -> Any:
    """Lists of the given lengths."""
    offsets = np.append(0, np.cumsum(counts, dtype=np.int64))
    return pa.LargeListArray.from_arrays(to_arrow(offsets, name), to_arrow(flat, name))
