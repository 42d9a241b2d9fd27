"""Planes of bars in changing directions, as in MINERvA or the T2K FGDs."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex
from gpucal._data.pairs import AMBIGUOUS
from gpucal._detectors.channel_map import check_size, numbered, read_map
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import Light, read_at_high_end
from gpucal._detectors.matching import (
    EventHits,
    Matches,
    extent,
    join,
    marked,
    run_starts,
)


class CrossedBars:
    """Bars of adjacent planes pair, and each locates the light along the other."""

    keys: ClassVar[tuple[str, ...]] = (
        "planes", "bars", "angles", "pitch", "length", "speed", "readout", "flight_time",
        "max_bars",
    )  # fmt: skip
    needs: tuple[str, ...] = ()

    def __init__(self, keys: Keys) -> None:
        self.planes, self.bars = keys.count("planes"), keys.count("bars")
        check_size(keys, self.planes * self.bars)
        self.pitch, self.length = keys.positive("pitch"), keys.positive("length")
        self.light, self._flight_time = Light.from_keys(keys), keys.number("flight_time", 0.0)
        self._max_bars = keys.count("max_bars", 2)
        self._angles = np.radians(np.resize(keys.numbers("angles"), self.planes))

        plane, bar = np.divmod(np.arange(self.planes * self.bars), self.bars)
        table = read_map(keys, ("plane", "bar"), ("end",)) or numbered(keys, plane=plane, bar=bar)
        plane, bar = table.index("plane", self.planes), table.index("bar", self.bars)
        order = table.order(plane * self.bars + bar)
        if "end" in table.columns:
            high = table.index("end", 2) == 1
        else:
            high = read_at_high_end(keys, "readout", bar)
        self.channels = table.columns["channel"][order]
        self._index, self.places = ChannelIndex(self.channels), table.columns
        self._plane, self._bar, self._high = plane[order], bar[order], high[order]

    def distance(self, sensors: Array, along: Floats) -> Floats:
        """To each sensor, from a position counted from the middle of its bar."""
        return self.length / 2 + np.where(self._high[sensors], -along, along)

    def crossing(self, sensors: Array, others: Array) -> Floats:
        """Where the other bar crosses each bar, counted from its middle; NaN if parallel."""
        own, other = (
            (self._bar[rows] - (self.bars - 1) / 2) * self.pitch for rows in (sensors, others)
        )
        turn = self._angles[self._plane[others]] - self._angles[self._plane[sensors]]
        sine = np.sin(turn)
        return np.asarray((own * np.cos(turn) - other) / np.where(abs(sine) > 1e-6, sine, np.nan))

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        return self._index.find(hits["channel"])

    def match(self, hits: EventHits) -> Iterator[Matches]:
        # One spare plane, so that an event's last is not next to the following event's first.
        layer = hits.event * (self.planes + 1) + self._plane[hits.sensor]
        cluster = np.cumsum(run_starts(layer)) - 1
        low, high = extent(cluster, self._bar[hits.sensor], len(cluster))
        wide = (high - low >= self._max_bars)[cluster]
        first, second = join(layer + 1, layer)
        clear = ~(wide[first] | wide[second])
        ambiguous = marked(len(layer), first[~clear], second[~clear])
        first, second = first[clear], second[clear]

        one, two = hits.sensor[first], hits.sensor[second]
        along1, along2 = self.crossing(one, two), self.crossing(two, one)
        meet = np.maximum(abs(along1), abs(along2)) <= (self.length + self.pitch) / 2
        d1, d2 = self.distance(one, along1)[meet], self.distance(two, along2)[meet]
        s12 = self.light.travel_time(d1) - self.light.travel_time(d2)
        reasons = {AMBIGUOUS: ambiguous, "bars do not cross": marked(len(layer), first, second)}
        first, second, columns = first[meet], second[meet], {"s12": s12, "d1": d1, "d2": d2}
        if self._flight_time:
            # Not in s12, which a speed that is given or fitted later replaces.
            columns |= {"t1": hits.time[first], "t2": hits.time[second] - self._flight_time}
        yield Matches(first, second, columns, reasons)
