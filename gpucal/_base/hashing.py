"""Random numbers that depend only on a key, so that every back end and worker draws the same."""

import numpy as np

from gpucal._base.types import Array, Floats


def mixed(keys: Array, seed: int) -> Array:
    """Steele, Lea and Flood's SplitMix64."""
    bits = keys.astype(np.uint64)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(seed)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> shift
        bits *= np.uint64(factor)
    return bits


def random_signs(keys: Array, seed: int) -> Floats:
    return np.asarray(1.0 - 2.0 * (mixed(keys, seed) >> 63))


def lots(keys: Array) -> Floats:
    """A number from 0 up to 1 for each key. A key is drawn if its lot is below its chance."""
    return np.asarray((mixed(keys, 1) >> 32) * 2.0**-32)


def bits(times: Array) -> Array:
    """A 64-bit key that is equal for equal times."""
    wide = times.astype(np.float64 if times.dtype.kind == "f" else np.int64, copy=False)
    return np.asarray(wide + 0).view(np.uint64)
