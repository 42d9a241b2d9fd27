"""Channels that two calibrations hold rigidly together, because ``--only`` kept their constants.

Their own errors are the same in both, and cancel. Only each unit's shift has an error.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import amount, counted
from gpucal._checks.culprits.culprit import Culprit
from gpucal._checks.culprits.lineup import Lineup
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.units import UnitMap

# The summary's entry for the units that --only measured: each one's name, error and a channel.
MEASURED_UNITS = "measured_units"
# In ns. Shifts that differ by less do so through rounding.
_SAME = 1e-9
_MEDIAN_SIZE = 0.6745


class Rigid(NamedTuple):
    # For each channel: its block, or −1; and the error of that block's shift.
    blocks: Array
    errors: Floats
    # Of those blocks that are known as units.
    names: dict[int, str]

    def moves(
        self, channels: Array, shifts: Floats, sigmas: float, units: UnitMap | None
    ) -> Iterator[Culprit]:
        lineup = Lineup(channels, np.isfinite(shifts), units)
        has_moved = (self.blocks >= 0) & (np.abs(shifts) > sigmas * self.errors)
        for block in np.unique(self.blocks[has_moved]).tolist():
            rows = np.flatnonzero(self.blocks == block)
            shift, error = float(shifts[rows[0]]), float(self.errors[rows[0]])
            what, harm = f"moved by {amount(shift, error)}", len(rows) * shift**2
            if (name := self.names.get(block)) is not None:
                where = f"{name} ({counted(len(rows), 'channel')})"
                yield Culprit("moved", where, what, rows, name, harm, shift, error)
                continue
            for span in lineup.spans(self.blocks[lineup.rows] == block):
                yield Culprit.of("moved", lineup, span, what, harm, shift=shift, error=error)


def rigid_blocks(old: Calibration, new: Calibration, in_new: Array, groups: Array) -> Rigid | None:
    """By the old channels, of which those with a row ``in_new`` are in these groups."""
    rows = np.flatnonzero(in_new >= 0)
    shifts = new.offsets[in_new[rows]] - old.offsets[rows]
    growth = np.zeros(len(rows))
    if has_errors := old.errors is not None and new.errors is not None:
        assert old.errors is not None
        assert new.errors is not None
        growth = np.nan_to_num(new.errors[in_new[rows]] ** 2 - old.errors[rows] ** 2)
    order = np.lexsort((shifts, groups))
    block = np.empty(len(rows), np.intp)
    block[order] = np.cumsum(
        np.r_[0, (np.diff(shifts[order]) > _SAME) | (np.diff(groups[order]) != 0)]
    )
    sizes, first = np.bincount(block), np.unique(block, return_index=True)[1]
    is_rigid = sizes[block] > 1
    if not (old.settings.get("only") or new.settings.get("only")):
        # A table does not say how it was made, and rounded constants agree by chance.
        is_rigid &= has_errors & (growth != 0) & (np.abs(growth - growth[first][block]) < _SAME)
    if 2 * np.count_nonzero(is_rigid) <= len(rows):
        return None

    blocks = np.full(len(old.channels), -1)
    blocks[rows] = np.where(is_rigid, block, -1)
    variances, names = np.zeros(len(sizes) + 1), dict[int, str]()
    for calibration in old, new:
        if measured := calibration.summary.get(MEASURED_UNITS):
            found = np.append(blocks, -1)[find_channels(old.channels, measured["channels"])]
            variances[found] += np.nan_to_num(np.array(measured["errors"], float)) ** 2
            is_one = np.bincount(found + 1)[found + 1] == 1
            names |= dict(
                zip(
                    found[is_one].tolist(),
                    np.array(measured["names"])[is_one].tolist(),
                    strict=True,
                )
            )
    scatter = np.median(np.abs(shifts - np.median(shifts))[is_rigid]) / _MEDIAN_SIZE
    unknown = np.maximum(np.abs(growth[first]), scatter**2)
    variances = np.where(variances[:-1] > 0, variances[:-1], unknown)
    return Rigid(blocks, np.sqrt(variances)[blocks], names)
