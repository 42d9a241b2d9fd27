"""Which of a calibration's constants holds for a hit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats

if TYPE_CHECKING:
    from gpucal._data.calibration import Calibration


class ConstantTable:
    """A calibration's constants, numbered: the channels' own, and then those of its stretches.

    Hits are given by their channel's row. Of a row, an interval or a constant, −1 means none.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration, stretches = calibration, calibration.stretches
        changing = stretches.offsets if stretches else np.empty(0)
        self.offsets: Floats = np.concatenate([calibration.offsets, changing, [np.nan]])

    @property
    def statuses(self) -> Array:
        status, stretches = self.calibration.status, self.calibration.stretches
        return (
            np.append(status, stretches.with_channel_status(status).status) if stretches else status
        )

    def intervals_at(self, rows: Array, values: Any) -> Array:
        """Between two intervals, a channel that is the same in both counts as in the first."""
        intervals = self.calibration.intervals
        assert intervals is not None
        interval = intervals.find(values) + np.zeros(len(rows), np.intp)
        if len(gaps := np.flatnonzero(interval < 0)):
            before = np.broadcast_to(intervals.before_gap(values), len(rows))[gaps]
            early, late = (self.find(rows[gaps], before + step) for step in (0, 1))
            interval[gaps] = np.where(early == late, before, -1)
        return interval

    def find(self, rows: Array, interval: Array | None = None) -> Array:
        """The number of each hit's constant."""
        intervals, stretches = self.calibration.intervals, self.calibration.stretches
        if intervals is None or stretches is None:
            return rows
        if interval is None:
            raise InputError(
                f"these constants change with {intervals.column}: say which are meant, with at"
            )
        found = np.where(interval >= 0, rows, -1)
        changing = np.flatnonzero(np.isnan(self.offsets[found]) & (found >= 0))
        held = stretches.find(rows[changing], interval[changing])
        found[changing[held >= 0]] = len(self.calibration.channels) + held[held >= 0]
        return found

    def corrections(self, rows: Array, found: Array, charge: Array | None) -> Floats:
        """Offset plus walk, given what ``find`` returned."""
        walk, scales = self.calibration.walk, self.calibration.walk_scales
        offsets: Floats = self.offsets[found]
        if walk is None:
            return offsets
        if charge is None:
            raise InputError("this calibration has a time-walk curve, so it needs each charge")
        return offsets + (1.0 if scales is None else scales[rows]) * walk(charge)
