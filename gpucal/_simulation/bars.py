"""Square planes of bars, by turns along x and y, in a beam along z."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._detectors.bars import CrossedBars
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import VACUUM_SPEED
from gpucal._simulation.model import IdealHits, IdealPairs, Model, checked_size

# Of the bars and of the planes, in mm.
_PITCH = 10.0
_SLOPE_SPREAD = 0.15
# A batch of tracks holds a point in every plane.
_MAX_PLANES = 2000


class BarsModel(Model):
    def __init__(self, size: Sequence[int] = (10, 32), alternate_ends: bool = False) -> None:
        planes, bars = checked_size(size, [2], "the planes and the bars of each, such as 10x32")
        if not 2 <= planes <= _MAX_PLANES:
            raise InputError(f"size must give from 2 to {_MAX_PLANES} planes")
        self.description: dict[str, Any] = {
            "kind": "bars",
            "planes": planes,
            "bars": bars,
            "angles": [0, 90],
            "pitch": _PITCH,
            "length": bars * _PITCH,
            "speed": 167.0,
            "readout": "alternating" if alternate_ends else "low",
            "flight_time": _PITCH / VACUUM_SPEED,
        }
        self._detector = CrossedBars(Keys(self.description, "size", Path()))
        self.channels = self._detector.channels

    def pairs(self, random: np.random.Generator, events: int) -> IdealPairs:
        detector = self._detector
        plane = random.integers(detector.planes - 1, size=(events, 1)) + np.arange(2)
        sensor = plane * detector.bars + random.integers(detector.bars, size=(events, 2))
        distance = detector.distance(sensor, detector.crossing(sensor, sensor[:, ::-1]))
        time = detector.light.travel_time(distance)
        return IdealPairs(sensor, time, time, distance)

    def hits(self, random: np.random.Generator, events: int) -> IdealHits:
        """Straight tracks that light one bar in each plane that they cross."""
        detector = self._detector
        depth = (np.arange(detector.planes) - (detector.planes - 1) / 2) * _PITCH
        slope = random.normal(0, _SLOPE_SPREAD, (2, events, 1))
        points = random.uniform(-0.5, 0.5, (2, events, 1)) * detector.length + slope * depth
        event, plane = np.nonzero((abs(points) < detector.length / 2).all(axis=0))
        x, y = points[:, event, plane]
        along, across = np.where(plane % 2, [y, -x], [x, y])
        sensor = plane * detector.bars + (across / _PITCH + detector.bars / 2).astype(np.int64)
        flight = depth[plane] * np.sqrt(1 + (slope**2).sum(axis=0))[event, 0] / VACUUM_SPEED
        light = detector.light.travel_time(detector.distance(sensor, along))
        return IdealHits(event, sensor, flight + light)
