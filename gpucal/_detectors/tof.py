"""A time-of-flight detector: panels of bars that are read at both ends."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex, as_channels, find_channels
from gpucal._data.pairs import AMBIGUOUS
from gpucal._detectors.channel_map import check_size, numbered, read_map
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import VACUUM_SPEED
from gpucal._detectors.matching import (
    BACKWARDS,
    EventHits,
    Matches,
    later_in_run,
    marked,
    run_lengths,
)


class TimeOfFlight:
    """Bars of different panels pair, a time of flight apart.

    The arrays have one row a bar. Sensor 2b + e is end e of bar b.
    """

    keys: ClassVar[tuple[str, ...]] = (
        "length", "pitch", "speed", "direction", "ends", "position", "calibrate", "margin",
        "max_panels", "panel",
    )  # fmt: skip

    def __init__(self, keys: Keys) -> None:
        self.length, self.pitch = keys.positive("length"), keys.positive("pitch")
        self.speed, self._direction = keys.positive("speed"), keys.direction("direction")
        self._margin, self._max_panels = keys.positive("margin", 100.0), keys.count("max_panels", 2)
        self._tracker = keys.choice("position", ("ends", "tracker"), "ends") == "tracker"
        self.needs: tuple[str, ...] = ("end", "position") if self._tracker else ("end",)
        unit = keys.choice("calibrate", ("bars", "ends"), "ends" if self._tracker else "bars")
        self._by_end = unit == "ends"
        if self._by_end and not self._tracker:
            keys.refuse("calibrate", '"bars" unless position is "tracker"')
        ends = keys.values.get("ends", [0, 1])
        types = [type(end) for end in ends] if isinstance(ends, list) else []
        if types not in ([int, int], [str, str]) or ends[0] == ends[1]:
            keys.refuse("ends", 'two different labels, such as [0, 1] or ["L", "R"]')
        self._ends = as_channels(ends, f"{keys.source}: ends")

        counts, centres, along, across = map(np.array, zip(*_panels(keys), strict=True))
        check_size(keys, int(counts.sum()))
        panel = np.repeat(np.arange(len(counts)), counts)
        bar = np.concatenate([np.arange(count) for count in counts])
        table = read_map(keys, ("panel", "bar")) or numbered(keys, panel=panel, bar=bar)
        panel = table.index("panel", len(counts))
        bar = table.index("bar", counts[panel])
        order = table.order(panel * counts.max() + bar)
        self.channels, self.panel = table.columns["channel"][order], panel[order]
        self._index, self.places = ChannelIndex(self.channels), table.columns
        self.along, self.across = along[self.panel], across[self.panel]
        steps = bar[order] - (counts[self.panel] - 1) / 2
        self.centre = centres[self.panel] + self.pitch * steps[:, None] * self.across
        # How far along the direction of flight a hit may be from where it is placed.
        self._blur = abs(self.across @ self._direction) * self.pitch / 2
        self._blur += abs(self.along @ self._direction) * self._margin + 1e-6
        self.end_names = np.array([f"{channel}/{end}" for channel in self.channels for end in ends])

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        bar = self._index.find(hits["channel"])
        end = find_channels(self._ends, hits["end"])
        if (end < 0).any():
            raise InputError(
                f"the column end holds {hits['end'][end < 0][0]}, but the detector's ends are "
                f"{self._ends[0]} and {self._ends[1]}: set the key ends in the detector file"
            )
        return np.where(bar < 0, -1, 2 * bar + end)

    def points(self, bar: Array, position: Floats) -> Floats:
        """The points on the bars' centre lines, counted from their middles towards end 1."""
        return np.asarray(self.centre.take(bar, 0) + position[..., None] * self.along.take(bar, 0))

    def match(self, hits: EventHits) -> Iterator[Matches]:
        count, bar = len(hits.event), hits.sensor // 2
        # A bar is known by the row of its end 0, which that of its end 1 follows.
        both = np.flatnonzero((hits.event[1:] == hits.event[:-1]) & (bar[1:] == bar[:-1]))
        position = np.full(count, np.nan)
        if self._tracker:
            given = hits.columns["position"]
            position[both] = _mean(np.where(np.isfinite(given), given, np.nan), both)
        else:
            position[both] = self.speed * (hits.time[both] - hits.time[both + 1]) / 2
        inside = np.flatnonzero(abs(position) <= self.length / 2 + self._margin)

        event = hits.event[inside]
        alone = run_lengths(event, self.panel[bar[inside]]) == 1
        in_doubt = np.bincount(event, ~alone, count)[event] > 0
        clear = ~in_doubt & (run_lengths(event) <= self._max_panels)
        one, two = (inside[clear][rows] for rows in later_in_run(event[clear]))

        path = self.points(bar[one], position[one]) - self.points(bar[two], position[two])
        advance = path @ self._direction
        known = abs(advance) > self._blur[bar[one]] + self._blur[bar[two]]
        late, early = np.where(advance > 0, [one, two], [two, one])[:, known]
        flight = np.linalg.norm(path[known], axis=1) / VACUUM_SPEED

        def bars(rows: Array) -> Array:
            return marked(count, rows, rows + 1)

        reasons = {
            "single end": ~bars(both),
            "outside the bar": ~bars(inside),
            AMBIGUOUS: ~bars(inside[clear]),
            "order unknown": bars(one) | bars(two),
        }
        t1, t2 = (_mean(hits.time, rows) - self.length / (2 * self.speed) for rows in (late, early))
        doubts = {BACKWARDS: bool(np.count_nonzero(t1 < t2) > len(t1) / 2)}
        if self._by_end:
            first, second, s12 = self._end_pairs(inside[clear], late, early, flight, position)
            names = {"ch1": first, "ch2": second}
            columns = {name: self.end_names[hits.sensor[rows]] for name, rows in names.items()}
            yield Matches(first, second, columns | {"s12": s12}, reasons, doubts)
            return
        columns = {"t1": t1, "t2": t2, "s12": flight}
        if (charge := hits.columns.get("charge")) is not None:
            columns |= {"q1": _mean(charge, late), "q2": _mean(charge, early)}
        yield Matches(late, early, columns, reasons, doubts, np.append(late, early) + 1)

    def _end_pairs(
        self, bars: Array, late: Array, early: Array, flight: Floats, position: Floats
    ) -> tuple[Array, Array, Floats]:
        """The two ends of every bar, and like ends of the bars that a particle links."""
        lag = (position[late] - position[early]) / self.speed
        first = np.concatenate([bars, late, late + 1])
        second = np.concatenate([bars + 1, early, early + 1])
        s12 = np.concatenate([2 * position[bars] / self.speed, flight + lag, flight - lag])
        by_event = np.argsort(first, kind="stable")
        return first[by_event], second[by_event], s12[by_event]


def _mean(values: Array, rows: Array) -> Floats:
    return np.asarray(np.add(values[rows], values[rows + 1], dtype=np.float64) / 2)


def _panels(keys: Keys) -> list[tuple[int, Floats, Floats, Floats]]:
    panels = []
    for panel in keys.tables("panel"):
        panel.allow(("bars", "centre", "along", "across"))
        along, across = panel.direction("along"), panel.direction("across")
        if abs(along @ across) > 0.01:
            panel.refuse("across", "at right angles to along")
        panels.append((panel.count("bars"), panel.numbers("centre", 3), along, across))
    return panels
