"""Whatever a caller passes as a column, as a NumPy array. Empty cells are masked."""

from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._machines.cuda import as_cupy, is_on_gpu

# Integers below this are exact in float64.
EXACT_IN_FLOAT = 2**53
_PER_NS = {"ps": 1e3, "fs": 1e6, "as": 1e9}


class CellError(InputError):
    """One bad value. A reader that knows the file turns the row into a place."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def library_of(values: Any) -> str:
    """The package that defines the value's type, found without importing any."""
    return type(values).__module__.partition(".")[0]


def split_empty(array: Array) -> tuple[Array, Array | None]:
    """The plain values, and which are empty, if any are."""
    if type(array) is np.ndarray:
        return array, None
    empty = np.ma.getmaskarray(array)
    return np.asarray(array), empty if empty.any() else None


def with_empty(values: Array, empty: Array | None) -> Array:
    """The inverse of ``split_empty``."""
    return values if empty is None or not empty.any() else np.ma.MaskedArray(values, empty)


def as_column(values: Any, name: str) -> Array:
    """A one-dimensional, native-endian host array; it may still be strided."""
    try:
        array = _to_numpy(values)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is not a column of values: {error}") from error
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {array.shape}")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    array, empty = split_empty(array)
    if array.dtype.kind == "O":
        return _from_objects(with_empty(array, empty).tolist(), name)
    return with_empty(array, empty)


def _to_numpy(values: Any) -> Array:
    if is_on_gpu(values):
        return np.asarray((values if hasattr(values, "get") else as_cupy(values)).get())
    if isinstance(values, list | tuple):
        return np.array(values, object)  # NumPy would round a mix of large integers to float
    library = library_of(values)
    # NumPy's own conversion turns integers with an empty cell into floats.
    if library == "pandas" and not isinstance(values.dtype, np.dtype):
        import pyarrow as pa

        return _from_arrow(pa.array(values))
    if library == "polars":
        return _from_arrow(values.to_arrow())
    if library == "pyarrow":
        return _from_arrow(values)
    if library == "awkward":
        values = values.to_numpy()
    return values if hasattr(values, "recordmask") else np.asarray(values)


def _from_arrow(values: Any) -> Array:
    """Straight from the buffers, because Arrow's ``to_numpy`` imports pandas."""
    import pyarrow as pa

    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    kind, rows = values.type, slice(values.offset, values.offset + len(values))
    if values.null_count == len(values):
        whole = not pa.types.is_floating(kind)
        return with_empty(
            np.zeros(len(values), int if whole else float), np.ones(len(values), bool)
        )
    if pa.types.is_dictionary(kind):
        codes, empty = split_empty(_from_arrow(values.indices))
        words = as_column(values.dictionary, "a dictionary")
        words, blank = split_empty(words[codes if empty is None else np.where(empty, 0, codes)])
        return with_empty(words, empty if blank is None else blank | (empty is not None and empty))
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time64(kind):
        dtype = f"{'M' if pa.types.is_timestamp(kind) else 'm'}8[{kind.unit}]"
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        dtype = f"{'f' if pa.types.is_floating(kind) else str(kind)[0]}{kind.byte_width}"
    elif pa.types.is_nested(kind):
        raise TypeError(f"it holds {kind}")
    elif "string" in str(kind) and len(values) > 1 << 16:
        coded = values.cast(pa.large_string()).dictionary_encode()
        words = np.array(coded.dictionary.to_pylist(), str)
        codes, empty = split_empty(_from_arrow(coded.indices))
        return with_empty(words.take(codes, mode="clip"), empty)
    else:
        plain_text = "string" in str(kind) and not values.null_count
        return np.array(values.to_pylist(), str if plain_text else object)
    present, data = values.buffers()
    array = np.frombuffer(data, dtype, rows.stop)[rows]
    if not values.null_count:
        return array
    bits = np.unpackbits(np.frombuffer(present, np.uint8), count=rows.stop, bitorder="little")
    return with_empty(array, bits[rows] == 0)


def _from_objects(items: list[Any], name: str) -> Array:
    if set(map(type, items)) == {float}:
        return np.array(items)
    empty = np.array([_is_empty(item) for item in items], bool)
    present = [item for item, skip in zip(items, empty, strict=True) if not skip]
    kinds = {type(item) for item in present}
    if any(kind.__name__ == "Decimal" for kind in kinds):
        whole = all(item % 1 == 0 for item in present)
        present = [int(item) if whole else np.longdouble(str(item)) for item in present]
        kinds = {type(present[0])}
    if all(
        issubclass(kind, int | np.integer) and kind not in (bool, np.timedelta64) for kind in kinds
    ):
        present = [int(item) for item in present]
        try:
            known = np.array(present, np.uint64 if max(present, default=0) >> 63 > 0 else np.int64)
        except OverflowError:
            raise InputError(f"{name} holds integers that do not fit 64 bits") from None
    else:
        known = np.array([item.to_numpy() if hasattr(item, "asm8") else item for item in present])
    if known.ndim != 1:
        raise InputError(f"{name} must hold one value in each row, but holds lists")
    array = np.zeros(len(items), known.dtype)
    array[~empty] = known
    return with_empty(array, empty)


def _is_empty(item: Any) -> bool:
    if isinstance(item, float | np.floating):
        return bool(item != item)
    return item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")


def as_times(values: Any, name: str) -> Array:
    """Numbers in the type that they came in; dates and durations as ns. Empty cells stay masked."""
    array, empty = split_empty(as_column(values, name))
    if array.dtype.kind in "mM":
        empty = np.isnat(array) | (False if empty is None else empty)
        array = _in_ns(np.where(empty, np.zeros(1, array.dtype), array), name)
    if array.dtype.kind not in "iuf":
        held = f"text such as {str(array[0])!r}" if array.dtype.kind == "U" else array.dtype
        raise InputError(f"{name} must hold numbers, but holds {held}")
    return with_empty(array, empty)


def _in_ns(times: Array, name: str) -> Array:
    unit, steps = np.datetime_data(times.dtype)
    if unit in _PER_NS:
        return times.view(np.int64).astype(np.longdouble) * steps / _PER_NS[unit]
    try:
        exact = times.astype(f"{times.dtype.kind}8[ns]")
        if (exact.astype(times.dtype) == times).all():
            return exact.view(np.int64)
    except OverflowError:
        pass
    raise InputError(f"{name} holds times that do not fit 64 bits as ns")


def as_numbers(values: Any, name: str) -> Array:
    """A column of integers or floats, in the type that it came in; with empty cells, NaN."""
    array, empty = split_empty(as_times(values, name))
    return array if empty is None else np.where(empty, np.nan, array)
