"""Differences of times, taken exactly before any float."""

from dataclasses import dataclass

import numpy as np

from gpucal._types import Array, Floats


@dataclass(frozen=True)
class Clock:
    """How a table counts time: ``unit`` ns a count, wrapping after ``period`` counts."""

    unit: float = 1.0
    period: float | None = None

    def difference(self, t1: Array, t2: Array) -> Floats:
        """t1 − t2 in counts, as a new array; with a period, the wrap nearest to zero."""
        if t1.dtype.kind in "iu" and t2.dtype.kind in "iu":
            # Arithmetic modulo 2^64 is exact for signed and unsigned times alike.
            exact = np.subtract(t1, t2, dtype=np.int64, casting="unsafe")
            counts: Floats = exact.astype(np.float64)
        else:
            counts = np.subtract(t1, t2, dtype=np.float64)
        if self.period is not None:
            counts -= self.period * np.rint(counts / self.period)
        return counts
