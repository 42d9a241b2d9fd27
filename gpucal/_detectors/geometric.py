"""Pairs from the events of a detector whose geometry is described."""

from collections import Counter

import numpy as np

from gpucal._base.types import Array, Floats, Progress
from gpucal._detectors.matching import Detector, EventHits, marked, run_starts
from gpucal._detectors.table import Harvest, HitTable, sorting


def match_events(
    hits: HitTable, detector: Detector, min_charge: float | None, found: Harvest, progress: Progress
) -> None:
    """Hand the detector its usable hits, block by block of whole events."""
    doubts = Counter[str]()
    done = events = 0
    for block, event in hits.blocks(["event"]):
        sensor, time = detector.sensors(block.columns), block.in_group(event)
        unusable = {"unmapped channel": sensor < 0}
        if sensor.min() < 0:
            stranger = block.columns["channel"][sensor.argmin()]
        if min_charge is not None:
            unusable["below the charge threshold"] = ~(block.columns["charge"] >= min_charge)
        rows = np.flatnonzero(found.reject(np.ones(len(block), bool), unusable))
        place = event * (int(sensor.max()) + 1) + sensor
        if (order := sorting([place[rows]])) is not None:
            rows = rows[order]
        fired, rows = len(rows), rows[_earliest(place[rows], time[rows])]
        found.rejected["later hit of a channel"] += fired - len(rows)
        label = events + event if hits.several_files else block.columns["event"]
        done, events = done + len(block), events + int(event[-1]) + 1
        if not len(rows):
            continue

        usable = block.take(rows)
        matches = detector.match(EventHits(event[rows], sensor[rows], time[rows], usable.columns))
        table = usable.pair_columns(matches.first, matches.second) | matches.columns
        found.add(table | {"event": label[rows[matches.first]]})
        unused = ~marked(len(rows), matches.first, matches.second, matches.merged)
        found.reject(unused, matches.reasons | {"no partner": unused})
        doubts.update({text: len(matches.first) for text, holds in matches.doubts.items() if holds})
        progress("matching", done, len(hits))
    if unmapped := found.rejected["unmapped channel"]:
        found.warnings.append(
            f"{unmapped:,} hits are on channels that are not in the detector, such as {stranger}: "
            "check its size or its map"
        )
    found.warnings += [text for text, count in doubts.items() if count > found.pairs / 2]


def _earliest(place: Array, time: Floats) -> Array:
    """The row with the least time in each run of one place."""
    starts = run_starts(place)
    least = np.minimum.reduceat(time, np.flatnonzero(starts))
    rows = np.flatnonzero(time == least[np.cumsum(starts) - 1])
    return rows[run_starts(place[rows])]
