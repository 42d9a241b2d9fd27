"""Pairs from the events of a detector whose geometry is described."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.pairs import AMBIGUOUS, BELOW_THRESHOLD, LATER_HIT, NO_PARTNER
from gpucal._detectors.keys import Keys
from gpucal._detectors.matching import Detector, EventHits, marked, run_starts
from gpucal._detectors.positions import Positions
from gpucal._detectors.table import EventNumbers, HitTable, Job, PairTable, Tally, sorting
from gpucal._detectors.window import clusters

_UNMAPPED = "unmapped channel"
# Fewer hits than this say nothing of how events are numbered.
_ENOUGH_HITS = 30


class ByGeometry:
    """Hands the detector its usable hits, block by block of whole events."""

    def __init__(self, detector: Detector, keys: Keys) -> None:
        self._detector = detector
        self._min_charge = keys.number("min_charge") if "min_charge" in keys.values else None
        self._window = keys.positive("window") if "window" in keys.values else None
        self.needs = (
            *["event"] * (self._window is None),
            *detector.needs,
            *["charge"] * (self._min_charge is not None),
        )

    def groups(self, hits: HitTable) -> Iterator[tuple[HitTable, Array]]:
        """Blocks of whole events, each with the event of every hit."""
        for block, event in hits.blocks():
            yield from clusters(block, event, self._window) if self._window else [(block, event)]

    def jobs(self, hits: HitTable, numbers: EventNumbers) -> Iterator[Job]:
        name = numbers.number if self._window else numbers.label
        for block, event in self.groups(hits):
            yield partial(self._match, name(block, event), event)

    def arrivals(
        self, block: HitTable, event: Array, tally: Tally
    ) -> tuple[HitTable, Array, Floats]:
        """For a flash: the usable hits, their events, and the ns that the light takes to each."""
        assert isinstance(self._detector, Positions)
        usable, hits = self._usable(block, event, tally)
        return usable, hits.event, self._detector.flight_times(hits.sensor)

    def _usable(self, block: HitTable, event: Array, tally: Tally) -> tuple[HitTable, EventHits]:
        tally.hits += len(block)
        sensor, time = self._detector.sensors(block.columns), block.in_group(event)
        unusable = {_UNMAPPED: sensor < 0}
        if sensor.min() < 0:
            tally.stranger = block.columns["channel"][sensor.argmin()]
        if self._min_charge is not None:
            unusable[BELOW_THRESHOLD] = ~(block.columns["charge"] >= self._min_charge)
        rows = np.flatnonzero(tally.reject(np.ones(len(block), bool), unusable))
        place = event * (int(sensor.max()) + 1) + sensor
        if (order := sorting([place[rows]])) is not None:
            rows = rows[order]
        fired, rows = len(rows), _earliest(rows, place[rows], time)
        tally.rejected[LATER_HIT] += fired - len(rows)
        usable = block.take(rows)
        return usable, EventHits(event[rows], sensor[rows], time[rows], usable.columns)

    def _match(self, block: HitTable, event: Array, tally: Tally) -> Iterator[PairTable]:
        usable, hits = self._usable(block, event, tally)
        if not len(usable):
            return
        used, reasons = np.zeros(len(usable), bool), dict[str, Array]()
        for matches in self._detector.match(hits):
            used |= marked(len(usable), matches.first, matches.second, matches.merged)
            reasons = matches.reasons
            doubts = (text for text, holds in matches.doubts.items() if holds)
            tally.doubts.update(dict.fromkeys(doubts, len(matches.first)))
            yield usable.pair_columns(matches.first, matches.second, matches.columns)
        tally.reject(~used, reasons | {NO_PARTNER: ~used})

    def warnings(self, tally: Tally) -> list[str]:
        warnings = [text for text, count in tally.doubts.items() if count > tally.pairs / 2]
        if unmapped := tally.rejected[_UNMAPPED]:
            warnings.append(
                f"{unmapped:,} hits are on channels that are not in the detector, such as "
                f"{tally.stranger}: check its size or its map"
            )
        crowded = tally.rejected[LATER_HIT] + tally.rejected[AMBIGUOUS]
        matched = tally.hits - unmapped - tally.rejected[BELOW_THRESHOLD]
        if matched >= _ENOUGH_HITS and crowded >= matched / 2:
            remedy = (
                "the key window is too wide"
                if self._window
                else "event numbers repeat within a file, say in each run. If they do, name an "
                "event by several columns, as in --column event=run,event"
            )
            warnings.append(
                f"{crowded / matched:.0%} of the hits were left out because their events are too "
                f"crowded, as happens when {remedy}"
            )
        return warnings


def _earliest(rows: Array, place: Array, time: Floats) -> Array:
    """Of rows that are sorted by their place, the one with the least time in each."""
    alone = run_starts(place)
    alone[:-1] &= alone[1:]
    shared = np.flatnonzero(~alone)
    by_time = shared[np.lexsort((time[rows[shared]], place[shared]))]
    alone[by_time[run_starts(place[by_time])]] = True
    return np.asarray(rows[alone])
