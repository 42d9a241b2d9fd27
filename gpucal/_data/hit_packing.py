"""From blocks of whole events to the compact form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gpucal._base.threads import blocks
from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex, common_channels, factorize
from gpucal._data.columns import GrowingColumn
from gpucal._data.hits import Coordinate, PackedHits
from gpucal._data.pairs import index_type

_BLOCK = 1 << 16


class _CoordinateBuilder:
    """Gathers a ``Coordinate``: by channel, for as long as each channel has only one value."""

    def __init__(self, room: int) -> None:
        self._room, self._by_code = room, np.empty(0)
        self._by_hit: GrowingColumn | None = None

    def add(self, values: Floats, codes: Array, channels: int, earlier_codes: Array) -> None:
        if self._by_hit is None:
            if channels > len(known := self._by_code):
                self._by_code = np.zeros(channels)
                self._by_code[codes] = values
                self._by_code[: len(known)] = known
            if (self._by_code.take(codes) == values).all():
                return
            self._by_hit = GrowingColumn("a slope's column", self._room)
            for rows in blocks(slice(0, len(earlier_codes)), _BLOCK):
                self._by_hit.append(self._by_code[earlier_codes[rows]])
        self._by_hit.append(np.ascontiguousarray(values))

    def finish(self, ids: Array) -> Coordinate:
        return (
            Coordinate(self._by_code, ids)
            if self._by_hit is None
            else Coordinate(self._by_hit.finish())
        )


class HitsBuilder:
    """Gathers blocks of events into one ``PackedHits``, coding channels as they appear."""

    def __init__(self, expected_rows: int, slopes: int) -> None:
        self._room = expected_rows
        self._ids: Array = np.empty(0, np.int64)
        self._index: ChannelIndex | None = None
        self._codes = GrowingColumn("channel", self._room, np.uint16)
        self._delta = GrowingColumn("delta", self._room)
        self._starts = GrowingColumn("starts")
        self._coordinates = [_CoordinateBuilder(self._room) for _ in range(slopes)]
        self._columns: dict[str, GrowingColumn] = {}

    def __len__(self) -> int:
        return len(self._delta)

    def add(
        self,
        starts: Array,
        channel: Array,
        delta: Floats,
        coordinates: Sequence[Floats],
        columns: Mapping[str, Array],
    ) -> None:
        codes = self._coded(channel)
        for held, values in zip(self._coordinates, coordinates, strict=True):
            held.add(values, codes, len(self._ids), self._codes.values)
        self._starts.append(starts[:-1] + len(self))
        self._codes.append(codes.astype(index_type(len(self._ids))))
        self._delta.append(delta)
        for name, column in columns.items():
            self._columns.setdefault(name, GrowingColumn(name, self._room)).append(column)

    def _coded(self, channel: Array) -> Array:
        ids, rows = factorize(channel) if channel.dtype.kind == "U" else (channel, slice(None))
        codes = self._index.find(ids) if self._index else np.full(len(ids), -1)
        if codes.min() < 0:
            self._ids = np.concatenate(common_channels([self._ids, np.unique(ids[codes < 0])]))
            self._index = ChannelIndex(self._ids)
            codes = self._index.find(ids)
        return codes[rows]

    def finish(self) -> PackedHits:
        """The builder is spent."""
        self._starts.append(np.array([len(self)]))
        channels, ranks = np.unique(self._ids, return_inverse=True)
        codes = self._codes.finish()
        if (channels != self._ids).any():
            for rows in blocks(slice(0, len(codes)), _BLOCK):
                codes[rows] = ranks.take(codes[rows])
        columns = {name: column.finish() for name, column in self._columns.items()}
        return PackedHits(
            channels=channels,
            first=codes,
            second=codes,
            delta=self._delta.finish(),
            columns=columns | ({"q2": columns["q1"]} if "q1" in columns else {}),
            starts=self._starts.finish(),
            coordinates=tuple(coordinate.finish(self._ids) for coordinate in self._coordinates),
        )
