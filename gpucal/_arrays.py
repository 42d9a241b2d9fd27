"""Whatever a caller passes as a column, as a plain NumPy array."""

from typing import Any

import numpy as np

from gpucal._errors import InputError
from gpucal._types import Array


def as_column(values: Any, name: str) -> Array:
    """A one-dimensional, native-endian host array; it may still be strided."""
    if hasattr(values, "__cuda_array_interface__"):
        values = values.get()
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a column of values: {error}") from error
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has shape {array.shape}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_numbers(values: Any, name: str) -> Array:
    """A column of integers or floats, in the type that it came in."""
    array = as_column(values, name)
    if array.dtype.kind in "iuf":
        return array
    raise InputError(f"{name} must hold numbers, but holds {array.dtype}")
