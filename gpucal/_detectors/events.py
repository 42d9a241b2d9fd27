"""Events that are fitted whole: their usable hits, with the times that are left to explain."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex
from gpucal._data.hits import informative_hits, partners_of, starts_among
from gpucal._data.pairs import NO_PARTNER, TOO_FEW_HITS
from gpucal._detectors.geometric import ByGeometry
from gpucal._detectors.matching import run_starts
from gpucal._detectors.table import HitTable, PairTable, Tally
from gpucal._reading.tables import open_side_table, read_whole

_NO_COORDINATE = "no value for a slope"


class EventBlock(NamedTuple):
    """Whole events, as in ``PackedHits``."""

    hits: HitTable
    starts: Array
    # In ns.
    expected: Floats | None
    delta: Floats
    coordinates: list[Floats]
    tally: Tally
    event_counts: Counter[str]
    # The channels of the hits that were not informative.
    unused: Array

    def pairs_at(self, rows: Array, first_row: int) -> PairTable:
        """For the excerpt: as ``PackedHits.sample_at``, but with the hits' own columns."""
        partners, channel = partners_of(self.starts, rows, first_row), self.hits.columns["channel"]
        is_pair = (partners > rows) & (channel[rows] != channel[partners])
        rows, partners, expected = rows[is_pair], partners[is_pair], self.expected
        given = {
            "s12": np.zeros(len(rows)) if expected is None else expected[rows] - expected[partners],
            "event": first_row + self.starts[np.searchsorted(self.starts, rows, "right") - 1] + 0.0,
        }
        columns, clock = self.hits.pair_columns(rows, partners, given)
        columns |= {"row": rows + first_row, "apart": partners - rows}
        return PairTable(columns | {"delta": self.delta[rows] - self.delta[partners]}, clock)

    def repeated_share(self, most: int = 4096) -> float:
        """Of the first hits, those that have the event, channel, time and charge of another."""
        rows = np.arange(min(most, len(self.delta)))
        names = self.hits.columns.keys() & {"channel", "charge"}
        keys = [self.delta[rows], *(self.hits.columns[name][rows] for name in names)]
        keys.append(np.searchsorted(self.starts, rows, "right"))
        order = np.lexsort(keys)
        return 1 - float(run_starts(*(key[order] for key in keys)).mean())


class SlopeMap:
    """The columns of a map that events have a slope along."""

    def __init__(self, source: Any, names: Sequence[str], parts: Sequence[str]) -> None:
        reader = open_side_table(source, ["channel"], names, parts)
        if absent := [name for name in names if name not in reader.found]:
            raise InputError(
                f"--event-slopes {','.join(absent)}: neither the hits nor {reader.table.label} "
                f"have such a column. {reader.table.describe_columns()}"
            )
        reader.factors.clear()  # a slope is per unit of its column as that is stored
        table = read_whole(reader, names)
        ids, counts = np.unique(table["channel"], return_counts=True)
        if counts.max() > 1:
            raise InputError(f"{reader.table.label} lists channel {ids[counts.argmax()]} twice")
        self._index = ChannelIndex(table["channel"])
        self._columns = {name: np.append(table[name], np.nan) for name in names}

    def of(self, channels: Array) -> dict[str, Array]:
        """NaN for a channel that the map lacks."""
        rows = self._index.find(channels)
        return {name: column[rows] for name, column in self._columns.items()}


class ByEvents:
    """With a ``flash``, that detector chooses the hits and says when each is expected."""

    def __init__(
        self, slopes: Sequence[str], slope_map: SlopeMap | None, flash: ByGeometry | None
    ) -> None:
        self._slopes, self._map, self._flash = slopes, slope_map, flash

    def groups(self, hits: HitTable) -> Iterator[tuple[HitTable, Array]]:
        """Blocks of hits, each with the event of every hit."""
        return self._flash.groups(hits) if self._flash else hits.blocks()

    def block(self, hits: HitTable, event: Array) -> EventBlock:
        tally, expected = Tally(), None
        if self._flash:
            hits, event, expected = self._flash.arrivals(hits, event, tally)
        else:
            tally.hits += len(hits)
        starts = np.append(np.flatnonzero(run_starts(event)), len(event))
        first = starts[:-1].repeat(np.diff(starts))
        if "expected" in hits.columns:
            expected = hits.expected_between(slice(None), first)
        delta = hits.elapsed(slice(None), first)
        if expected is not None:
            delta -= expected
        columns = {**hits.columns, **(self._map.of(hits.columns["channel"]) if self._map else {})}
        coordinates = [columns[name].astype(np.float64, copy=False) for name in self._slopes]
        block = EventBlock(hits, starts, expected, delta, coordinates, tally, Counter(), event[:0])
        if coordinates:
            block = _kept(
                block, np.logical_and.reduce([abs(v) < 1e100 for v in coordinates]), _NO_COORDINATE
            )
        channel = block.hits.columns["channel"]
        informative, counts = informative_hits(block.starts, channel, block.coordinates)
        block = _kept(block, informative, TOO_FEW_HITS if coordinates else NO_PARTNER)
        return block._replace(event_counts=counts, unused=np.unique(channel[~informative]))


def _kept(block: EventBlock, rows: Array, reason: str) -> EventBlock:
    if rows.all():
        return block
    block.tally.rejected[reason] += len(rows) - int(np.count_nonzero(rows))
    return block._replace(
        hits=block.hits.take(rows),
        starts=starts_among(block.starts, rows),
        expected=None if block.expected is None else block.expected[rows],
        delta=block.delta[rows],
        coordinates=[coordinate[rows] for coordinate in block.coordinates],
    )
