"""Intervals of validity, and the constants of channels that change between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.arrays import as_column, as_times, split_empty, with_empty

# As a column's name, this stands for a file's place among the inputs, from 0.
FILE = "file"
# Why a row has no constant.
OUTSIDE = "outside every interval"


class Interval(NamedTuple):
    """An interval of validity. Both ends belong to it."""

    first: int | float
    last: int | float


@dataclass(frozen=True, eq=False)
class Intervals:
    """Rising ranges of a column that do not overlap. Timestamps are ns since 1970.

    Each holds every value from ``first`` to ``last``, both included. A value before, between or
    after them has no constants.
    """

    column: str
    first: Array
    last: Array

    @classmethod
    def from_seen(cls, column: str, lowest: Array, highest: Array, continuous: bool) -> Intervals:
        """From the least and the greatest value that the pairs of each interval had.

        A run that lies between two intervals could belong to either, so it is left out. In a
        ``continuous`` column, such as a time, two neighbours meet halfway, unless the pause
        between them is longer than both.
        """
        first, last = _widened(lowest), _widened(highest)
        if continuous:
            gap, length = first[1:] - last[:-1], last - first
            meet = np.flatnonzero(gap <= np.maximum(length[1:], length[:-1]))
            if first.dtype.kind == "f":
                after = np.nextafter(last[meet], np.inf)
                first[meet + 1] = np.maximum(last[meet] + gap[meet] / 2, after)
                last[meet] = np.nextafter(first[meet + 1], -np.inf)
            else:
                last[meet] += gap[meet] // 2
                first[meet + 1] = last[meet] + 1
        return cls(column, first, last)

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: int) -> Interval:
        return Interval(self.first[index].item(), self.last[index].item())

    def __iter__(self) -> Iterator[Interval]:
        return map(Interval, self.first.tolist(), self.last.tolist())

    def _last_begun(self, values: Any) -> tuple[Array, Array]:
        """For each value, the last interval that begins at it or before, or −1; and if it is in."""
        known, empty = split_empty(as_ordered(values, self.column))
        known, first, last = _widened(known), self.first, self.last
        if known.dtype != first.dtype:  # only the long type holds both floats and 64-bit integers
            known, first, last = (each.astype(np.longdouble) for each in (known, first, last))
        index = np.searchsorted(first, known, side="right") - 1
        return index if empty is None else np.where(empty, -1, index), known <= last[index]

    def find(self, values: Any) -> Array:
        """The interval of each value, or −1."""
        index, inside = self._last_begun(values)
        return np.where(inside, index, -1)

    def before_gap(self, values: Any) -> Array:
        """For each value between two intervals, the first of them; for any other, −1."""
        index, inside = self._last_begun(values)
        return np.where(inside | (index == len(self) - 1), -1, index)

    def explain_outside(self, values: Array) -> str:
        """For values that no interval holds: where they lie, and the remedy."""
        low, high = values.min().item(), values.max().item()
        span, end = f"{self.column} {low}" + f" to {high}" * (low != high), self[-1].last
        if low > end:
            where, nearest = "past the last interval", end
        elif high < self[0].first:
            where, nearest = "before the first interval", self[0].first
        else:
            where = OUTSIDE
            nearest = self[max(int(np.searchsorted(self.first, high)) - 1, 0)].last
        return (
            f"{span} lies {where} of the calibration, whose constants hold for {self.describe()}. "
            f"To use those of {self.column} {nearest} for all, add --at {nearest}"
        )

    def describe(self) -> str:
        """For instance "run 1 to 100, in 3 intervals"."""
        parts = f", in {len(self):,} intervals" * (len(self) > 1)
        return f"{self.column} {self[0].first} to {self[-1].last}{parts}"


@dataclass(frozen=True, eq=False)
class Stretches:
    """Constants that each hold from interval ``starts`` until the same channel's next one.

    They are sorted by the channel's row and then by start, and a channel's first starts at 0.
    """

    rows: Array
    starts: Array
    offsets: Floats
    pairs: Array
    status: Array
    errors: Floats | None = None

    def take(self, chosen: Array) -> Stretches:
        columns = {name: v[chosen] for name, v in vars(self).items() if v is not None}
        return replace(self, **columns)

    def sorted(self) -> Stretches:
        return self.take(np.lexsort((self.starts, self.rows)))

    def with_channel_status(self, of_channels: Array) -> Stretches:
        """A channel's status, if not ok, holds in each of its stretches that has a constant.

        Errors that are not known become NaN.
        """
        status = of_channels[self.rows]
        own = (status == "ok") | (self.status == "dead")
        errors = np.full(len(status), np.nan) if self.errors is None else self.errors
        return replace(self, status=np.where(own, self.status, status), errors=errors)

    def ends(self, intervals: int) -> Array:
        """The last interval of each."""
        following = np.roll(self.starts, -1)
        return np.where(following > 0, following, intervals) - 1

    def find(self, rows: Array, intervals: Array | int) -> Array:
        """The stretch of each channel row in its interval, or −1 if the channel has none."""
        if not len(self.rows):
            return np.full(len(rows), -1)
        keys = (self.rows.astype(np.int64) << 32) + self.starts
        found = np.searchsorted(keys, (rows.astype(np.int64) << 32) + intervals, side="right") - 1
        return np.where(self.rows[found] == rows, found, -1)


def as_ordered(values: Any, name: str) -> Array:
    """Numbers as they are, and dates as ns since 1970. Empty and non-finite cells are masked."""
    column, empty = split_empty(as_column(values, name))
    if column.dtype.kind in "UO":
        column = _as_dates(column, empty, name)
    column, empty = split_empty(as_times(with_empty(column, empty), name))
    if column.dtype.kind == "f":
        empty = ~np.isfinite(column) | (False if empty is None else empty)
    return with_empty(column, empty)


def _as_dates(column: Array, empty: Array | None, name: str) -> Array:
    words = column.astype(str) if empty is None else np.where(empty, "NaT", column.astype(str))
    # NumPy would take a bare number for a year, and "now" for a date.
    dated = (np.char.find(words, "-") == 4) | (words == "NaT")
    try:
        if dated.all():
            return np.asarray(words.astype("datetime64"))
    except ValueError:
        pass
    odd = words[~dated & ~np.char.isdecimal(words)]
    raise InputError(
        f"{name} must hold numbers or dates such as 2025-01-31, which have an order, but holds "
        f"{str(odd[0] if len(odd) else words[0])[:40]!r}"
    )


def _widened(values: Array) -> Array:
    """A copy in float64 or int64, or in uint64 where it must be."""
    if values.dtype.kind == "f":
        return values.astype(np.float64)
    return values.astype(np.uint64 if values.max(initial=0) > 2**63 - 1 else np.int64)


def checked_intervals(column: str, first: Any, last: Any) -> Intervals:
    """From a file."""
    if not column:
        raise InputError("the intervals must name their column")
    ends, empty = split_empty(as_ordered([*first, *last], "the intervals"))
    if empty is not None or not len(first) == len(last) > 0:
        raise InputError("each interval needs a first and a last value")
    first, last = np.split(_widened(ends), 2)
    if (first > last).any() or (first[1:] <= last[:-1]).any():
        raise InputError(f"the intervals of {column} must rise, and must not overlap")
    return Intervals(column, first, last)
