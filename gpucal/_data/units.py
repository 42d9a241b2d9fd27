"""Crates, boards and chips: which channels share them, and how far each is shifted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels


@dataclass(frozen=True, eq=False)
class Level:
    """One column of a map. Slot 3 of crate 1 is the unit named ``1/3``."""

    name: str
    # For each unit, in the order of the map's values: its name, and its unit in the level above
    # (zero in the outermost level).
    names: Array
    parents: Array
    # For each of the map's channels, its unit.
    units: Array


@dataclass(frozen=True, eq=False)
class UnitMap:
    """Sorted channels, and levels that nest, outermost first."""

    source: str
    channels: Array
    levels: tuple[Level, ...]
    warnings: tuple[str, ...] = ()

    def units_of(self, channels: Array) -> Array:
        """Each channel's unit, with a row for each level; −1 for a channel that is not mapped."""
        rows = find_channels(self.channels, channels)
        return np.array([np.where(rows >= 0, level.units[rows], -1) for level in self.levels])


@dataclass(frozen=True, eq=False)
class UnitShifts:
    """What each unit of one level adds to its channels' offsets, in ns."""

    names: Array
    shifts: Floats
    errors: Floats | None = None
