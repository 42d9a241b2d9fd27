"""The shortest intervals that a change can be placed between."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpucal._backends.model import Curve, Term
from gpucal._base.types import Array, Floats
from gpucal._data.origin import Origin

_MOST_VALUES, _TIME_BINS = 4096, 1024


@dataclass(frozen=True)
class Atoms:
    """Each value of the column, such as a run; or bins, where the values are too many."""

    lowest: Array
    highest: Array
    # Whether the values between two atoms are meant too, as they are of a time.
    continuous: bool

    @classmethod
    def of(cls, origin: Origin) -> Atoms:
        values = origin.by_values
        assert values is not None
        is_binned = origin.by_is_thinned or len(values) > _MOST_VALUES
        # The passes see float64, which cannot tell all 64-bit times apart.
        starts = np.unique(values.astype(np.float64), return_index=True)[1]
        if is_binned:
            starts = starts[:: -(-len(starts) // _TIME_BINS)]
        lowest, highest = values[starts], values[np.r_[starts[1:], len(values)] - 1]
        if origin.by_is_thinned:
            after = lowest[1:]
            highest[:-1] = np.nextafter(after, -np.inf) if values.dtype.kind == "f" else after - 1
        return cls(lowest, highest, origin.by_is_thinned or bool((values % 1).any()))

    def __len__(self) -> int:
        return len(self.lowest)

    def joined(self, starts: Array) -> Atoms:
        """Longer intervals, which begin at these atoms."""
        lasts = np.r_[starts[1:], len(self)] - 1
        return Atoms(self.lowest[starts], self.highest[lasts], self.continuous)

    @cached_property
    def time(self) -> Floats:
        """The middle of each, from 0 to 1."""
        middle = self.lowest.astype(np.float64) / 2 + self.highest.astype(np.float64) / 2
        return np.asarray((middle - middle[0]) / (np.ptp(middle) or 1.0))

    @cached_property
    def place(self) -> Curve:
        """Each value's atom."""
        if len(self) < 2:
            return Curve(np.zeros(1), np.zeros(1))
        after, before = self.lowest[1:].astype(np.float64), self.highest[:-1].astype(np.float64)
        before = np.minimum(before, np.nextafter(after, -np.inf))
        knots = np.unique(np.r_[before, after])
        return Curve(knots, np.searchsorted(after, knots, side="right").astype(np.float64))

    def find(self, values: Array) -> Array:
        return self.place.at(values.astype(np.float64)).astype(np.intp)

    def term(self, start: int, rows: Array) -> Term:
        """For a table of unknowns from ``start`` on, with a column for each atom.

        ``rows`` has the row of each channel, or −1. There must be two atoms or more.
        """
        starts = np.where(rows < 0, -1, start + len(self) * rows.astype(np.int64))
        return Term(("by", "by"), starts, place=self.place, stepped=True)
