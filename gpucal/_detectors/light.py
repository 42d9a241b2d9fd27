"""How long light takes along a fibre or a bar, and towards which end."""

from dataclasses import dataclass

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._detectors.keys import Keys, is_number, is_numbers

VACUUM_SPEED = 299.792458  # mm/ns
_READOUTS = ("low", "high", "alternating")


@dataclass(frozen=True)
class Light:
    """Speed against distance from the sensor: linear between the knots, constant beyond."""

    distances: Floats
    speeds: Floats

    @classmethod
    def from_keys(cls, keys: Keys) -> "Light":
        speed = keys.values.get("speed")
        knots = [[0, speed]] if is_number(speed) else speed
        expected = "above zero (mm/ns), or [[distance, speed], ...] by rising distance"
        if not (isinstance(knots, list) and knots and all(is_numbers(knot, 2) for knot in knots)):
            keys.refuse("speed", expected)
        distances, speeds = np.array(knots, np.float64).T
        if distances[0] < 0 or (np.diff(distances) <= 0).any() or (speeds <= 0).any():
            keys.refuse("speed", expected)
        if distances[0] > 0:
            distances, speeds = np.append(0.0, distances), np.append(speeds[0], speeds)
        return cls(distances, speeds)

    def travel_time(self, distance: Floats) -> Floats:
        """The integral of dx / v(x) from the sensor to each distance."""
        if len(self.speeds) == 1:
            return distance / float(self.speeds[0])
        steps = _across(np.diff(self.distances), self.speeds[:-1], self.speeds[1:])
        knot = (np.searchsorted(self.distances, distance, "right") - 1).clip(0)
        speed = np.interp(distance, self.distances, self.speeds)
        rest = _across(distance - self.distances[knot], self.speeds[knot], speed)
        return np.asarray(np.append(0.0, np.cumsum(steps))[knot] + rest)


def _across(length: Floats, start: Floats, end: Floats) -> Floats:
    """The time over a stretch whose speed changes linearly."""
    change = (end - start) / start
    factor = np.divide(np.log1p(change), change, out=np.ones_like(change), where=change != 0)
    return np.asarray(length / start * factor)


def read_at_high_end(keys: Keys, key: str, index: Array) -> Array:
    """Whether each sensor is at the high end; "alternating" puts it there for an odd index."""
    readout = keys.choice(key, _READOUTS)
    return index % 2 == 1 if readout == "alternating" else np.full(len(index), readout == "high")
