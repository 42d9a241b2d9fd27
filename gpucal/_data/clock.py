"""Differences of times, taken exactly before any float."""

from dataclasses import dataclass

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.arrays import split_empty
from gpucal._machines.rows import pick

# Steps of a float time above this, in ns, rival the resolution of a fast detector.
_COARSE_STEP = 0.01
_SAMPLE = 256


@dataclass(frozen=True)
class Clock:
    """How a table counts time: ``unit`` ns a count, wrapping after ``period`` counts."""

    unit: float = 1.0
    period: float | None = None

    def difference(self, t1: Array, t2: Array) -> Floats:
        """t1 − t2 in counts, as a new array; with a period, the wrap nearest to zero.

        It is NaN where either time is masked.
        """
        (t1, empty1), (t2, empty2) = split_empty(t1), split_empty(t2)
        if t1.dtype.kind in "iu" and t2.dtype.kind in "iu":
            counts = self._between_integers(t1, t2)
        else:
            counts = self._wrapped(_between_floats(t1, t2)).astype(np.float64, copy=False)
        for empty in (empty1, empty2):
            if empty is not None:
                counts[empty] = np.nan
        return counts

    def _wrapped(self, counts: Array) -> Array:
        if self.period is not None:
            counts -= self.period * np.rint(counts / self.period)
        return counts

    def _between_integers(self, t1: Array, t2: Array) -> Floats:
        # Arithmetic modulo 2^64 is exact for signed and unsigned times alike.
        exact = np.subtract(t1, t2, dtype=np.int64, casting="unsafe")
        counts: Floats = exact.astype(np.float64)
        if _has_top_bit(t1) or _has_top_bit(t2):  # only then can the difference overflow
            rough = np.subtract(t1, t2, dtype=np.float64)
            counts = np.where(np.abs(rough) < 2.0**62, counts, rough)
        if self.period is None or self.period % 1:
            return self._wrapped(counts)
        turns = np.rint(counts / self.period).astype(np.int64)
        exact -= turns * np.uint64(int(self.period) % 2**64).view(np.int64)
        return self._wrapped(exact.astype(np.float64))

    def tick(self, t1: Array, t2: Array) -> float:
        """The step in ns in which t1 − t2 moves, judged from a sample; zero if it has none."""
        rows = slice(None, None, len(t1) // (16 * _SAMPLE) + 1)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = np.diff(np.sort(self.difference(pick(t1, rows), pick(t2, rows)))) * self.unit
        return lattice_step(gaps, least=4)

    def coarse_warnings(self, *times: Array) -> list[str]:
        """What to say of float times too coarse for their size, judged from a sample."""
        found = (self._coarseness(column) for column in times if column.dtype.kind == "f")
        return [
            f"{cause}: store times as integers, or relative to the start of the event"
            for cause in dict.fromkeys(found)
            if cause
        ]

    def _coarseness(self, times: Array) -> str | None:
        sample, empty = split_empty(pick(times, slice(None, None, len(times) // _SAMPLE + 1)))
        sample = np.abs(sample if empty is None else sample[~empty])
        sample = sample[np.isfinite(sample)]
        largest = sample.max(initial=0)
        step = float(largest - np.nextafter(largest, 0))
        whole_ticks = step <= 0.25 and not (sample % 1).any()
        if step * self.unit > _COARSE_STEP and not whole_ticks:
            return (
                f"the times are {times.dtype}, too coarse for their size: they move in steps of "
                f"{step * self.unit:.2g} ns"
            )
        # What C++ streams and %g print by default.
        values = set(sample.tolist()) if largest >= 1e6 else set()
        if len(values) >= 20 and all(float(f"{value:.6g}") == value for value in values):
            return "the times have only six significant digits, too coarse for their size"
        return None


def lattice_step(gaps: Floats, least: int) -> float:
    """The smallest of at least so many gaps, if nearly all are multiples of it; else zero."""
    gaps = gaps[(gaps > 1e-6) & (gaps < 1e18)]
    if len(gaps) < least:
        return 0.0
    multiples = gaps / gaps.min()
    return (
        float(gaps.min()) if np.mean(np.abs(multiples - np.rint(multiples)) < 0.01) > 0.9 else 0.0
    )


def _has_top_bit(times: Array) -> bool:
    return times.itemsize == 8 and bool(times.view(np.int64).min(initial=0) < 0)


def _between_floats(t1: Array, t2: Array) -> Array:
    """t1 − t2 where at least one is a float. A wide integer goes in as two exact floats."""
    if t2.dtype.kind in "iu":
        return -_between_floats(t2, t1)
    dtype = np.result_type(t1, t2, np.float64)
    if t1.dtype.kind == "f" or t1.itemsize < 8:
        return np.asarray(np.subtract(t1, t2, dtype=dtype))
    low = np.fmod(t1, 4096)
    return np.asarray(np.subtract(t1 - low, t2, dtype=dtype) + low)
