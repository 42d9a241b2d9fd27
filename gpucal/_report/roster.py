"""The channels of a page: what pointing at one shows, and where each sits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._data.channels import find_channels, natural_ranks
from gpucal._data.report_data import Layout
from gpucal._jobs.layout import positions, unit_map

_USUAL = ("ok", "inherited")


class Roster:
    """``marks`` has a status or a verdict for each channel; ``badness`` ranks those flagged."""

    def __init__(
        self,
        channels: Array,
        columns: Mapping[str, Array | None],
        marks: Array,
        layout: Layout,
        badness: Floats | None = None,
        pairs: Array | None = None,
    ) -> None:
        self.channels, self.marks, self.ranks = channels, marks, natural_ranks(channels)
        # These set the scales of the plots.
        self.is_well_measured = np.isin(marks, (*_USUAL, "moved", "suspect"))
        if pairs is not None and self.is_well_measured.any():
            enough = min(THIN_PAIRS, np.quantile(pairs[self.is_well_measured], 0.75))
            self.is_well_measured &= pairs >= enough
        self.places, self.map = _by_end(positions(layout), channels), unit_map(layout)
        self.levels = self.map.levels if self.map else ()
        # Each channel's unit, with a row for each level.
        self.units = self.map.units_of(channels) if self.map else np.empty((0, len(channels)), int)
        self.columns = {
            level.name: np.where(units >= 0, level.names[units], "")
            for level, units in zip(self.levels, self.units, strict=True)
        } | {name: values for name, values in columns.items() if values is not None}
        rows = np.flatnonzero(~np.isin(marks, _USUAL))
        self.flagged = rows if badness is None else rows[np.argsort(-badness[rows], kind="stable")]


def _by_end(bars: dict[str, Array] | None, channels: Array) -> dict[str, Array] | None:
    """Where the channels are named BAR/END, the ends of a bar stand side by side."""
    if bars is None or "bar" not in bars or bars["bar"].dtype.kind == "U":
        return bars
    if channels.dtype.kind != "U" or (find_channels(channels, bars["channel"]) >= 0).any():
        return bars
    bar, _, end = np.char.rpartition(channels, "/").T
    if (bar == "").any():
        return bars
    rows, (ends, side) = find_channels(bars["channel"], bar), np.unique(end, return_inverse=True)
    table = {name: column[rows] for name, column in bars.items()} | {"channel": channels}
    table["bar"] = table["bar"] + (side + 0.5) / len(ends) - 0.5
    return {name: column[rows >= 0] for name, column in table.items()}
