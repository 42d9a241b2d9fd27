"""Channels in the order of their electronics, and the names of some that stand together."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import counted
from gpucal._data.channels import natural_ranks
from gpucal._data.units import UnitMap


class Span(NamedTuple):
    """The channels of a line-up from ``start`` up to ``stop``: a range, or a unit of a level."""

    start: int
    stop: int
    level: int | None = None

    @property
    def places(self) -> slice:
        return slice(self.start, self.stop)


class Lineup:
    """Some of a calibration's channels, unit after unit, or without a map by their IDs."""

    def __init__(self, channels: Array, chosen: Array, unit_map: UnitMap | None) -> None:
        rows = np.flatnonzero(chosen)
        self._levels = unit_map.levels if unit_map else ()
        units = unit_map.units_of(channels[rows]) if unit_map else np.empty((0, len(rows)), int)
        order = np.lexsort([natural_ranks(channels[rows]), *units[::-1]])
        # For each place in the line-up: the channel's row, its ID, and its unit in each level.
        self.rows, self.ids, self.units = rows[order], channels[rows[order]], units[:, order]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def depth(self) -> int:
        return len(self._levels)

    def whole_units(self, level: int) -> list[Span]:
        units = self.units[level]
        edges = [*np.flatnonzero(np.diff(units, prepend=-2)).tolist(), len(self)]
        return [Span(a, b, level) for a, b in pairwise(edges) if units[a] >= 0]

    def borders(self) -> Array:
        """The places where an innermost unit begins. No range reaches across one."""
        return np.flatnonzero(np.diff(self.units[-1])) + 1 if self.depth else np.empty(0, int)

    def spans(self, marked: Array) -> Iterator[Span]:
        """The marked places, as the largest whole units and then as ranges."""
        left = marked.copy()
        for level in range(self.depth):
            for unit in self.whole_units(level):
                if left[unit.places].all():
                    left[unit.places] = False
                    yield unit
        edges = np.union1d(np.flatnonzero(np.diff(left)) + 1, self.borders())
        for start, stop in pairwise([0, *edges.tolist(), len(self)]):
            if start < stop and left[start]:
                yield Span(start, stop)

    def unit_name(self, span: Span) -> str | None:
        """For instance "slot 1/3": the span's own unit, or else the innermost that holds it."""
        level = self.depth - 1 if span.level is None else span.level
        if level < 0 or (unit := self.units[level, span.start]) < 0:
            return None
        return f"{self._levels[level].name} {self._levels[level].names[unit]}"

    def describe(self, span: Span) -> str:
        ids, unit = self.ids[span.places], self.unit_name(span)
        if span.level is not None:
            return f"{unit} ({counted(len(ids), 'channel')})"
        inside = f" in {unit}" * bool(unit)
        if len(ids) == 1:
            return f"channel {ids[0]}{inside}"
        return f"channels {ids[0]} to {ids[-1]}{inside} ({len(ids):,})"
