"""A cube of six time-of-flight panels, crossed by particles that go down."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import VACUUM_SPEED
from gpucal._detectors.tof import TimeOfFlight
from gpucal._simulation.model import IdealHits, IdealPairs, Model, checked_size

_SIDE = 2000.0
# The axis and side of each panel, and the axes along and across its bars: top, bottom, sides.
_FACES = ((1, 1, "zx"), (1, -1, "zx"), (0, -1, "zy"), (0, 1, "zy"), (2, -1, "xy"), (2, 1, "xy"))


class TofModel(Model):
    smearing, ends = 0.13, 2

    def __init__(
        self, size: Sequence[int] = (5,), cosmic: bool = False, tracker: bool = False
    ) -> None:
        bars = checked_size(size, [1, 6], "the bars of every panel, or of each of the six")
        self._counts = np.resize(bars, 6)
        self.description: dict[str, Any] = {
            "kind": "tof",
            "length": _SIDE,
            "pitch": _SIDE / max(bars),
            "speed": 160.0,
            "direction": "-y",
            "position": "tracker" if tracker else "ends",
            "panel": [
                {
                    "bars": int(count),
                    "centre": [side * _SIDE / 2 if a == axis else 0.0 for a in range(3)],
                    "along": axes[0],
                    "across": axes[1],
                }
                for count, (axis, side, axes) in zip(self._counts, _FACES, strict=True)
            ],
        }
        self._detector = TimeOfFlight(Keys(self.description, "size", Path()))
        self.channels = self._detector.end_names if tracker else self._detector.channels
        self._tracker = tracker
        self._particles = self._muons if cosmic else self._random_points

    def pairs(self, random: np.random.Generator, events: int) -> IdealPairs:
        bar, position, time = self._particles(random, events)
        return IdealPairs(bar, time, _flight(self._detector.points(bar, position)))

    def hits(self, random: np.random.Generator, events: int) -> IdealHits:
        bar, position, time = (np.repeat(v.ravel(), 2) for v in self._particles(random, events))
        event, end = np.arange(len(bar)) // 4, np.arange(len(bar)) % 2
        time = time + (_SIDE / 2 + np.where(end, -position, position)) / self._detector.speed
        columns = {"channel": bar, "end": end}
        if self._tracker:
            return IdealHits(event, 2 * bar + end, time, 1.0, columns | {"position": position})
        return IdealHits(event, bar, time, 1.0, columns)

    def noise(self, random: np.random.Generator, sensor: Array) -> dict[str, Array]:
        if not self._tracker:
            return {"channel": sensor, "end": random.integers(2, size=len(sensor))}
        position = random.uniform(-_SIDE / 2, _SIDE / 2, len(sensor))
        return {"channel": sensor // 2, "end": sensor % 2, "position": position}

    def _random_points(self, random: np.random.Generator, events: int) -> tuple[Array, ...]:
        """The paper's toy: the centre lines of two panels' bars, the later hit first."""
        panel = random.integers(6, size=events)
        panel = np.stack([panel, (panel + random.integers(1, 6, events)) % 6], axis=1)
        bar = (np.cumsum(self._counts) - self._counts)[panel] + random.integers(self._counts[panel])
        position = random.uniform(-_SIDE / 2, _SIDE / 2, (events, 2))
        downwards = np.argsort(self._detector.centre[bar, 1], axis=1)
        bar = np.take_along_axis(bar, downwards, axis=1)
        return bar, position, _flight(self._detector.points(bar, position))

    def _muons(self, random: np.random.Generator, events: int) -> tuple[Array, ...]:
        """Muons of intensity cos²θ that cross two bars anywhere on their width."""
        found: list[tuple[Array, ...]] = []
        while sum(len(bar) for bar, _, _ in found) < events:
            face, point = _through_cube(random, 2 * events)
            first = (np.cumsum(self._counts) - self._counts)[face]
            detector = self._detector
            step = ((point - detector.centre[first]) * detector.across[first]).sum(axis=2)
            step = np.rint(step / detector.pitch).astype(np.int64)
            position = (point * detector.along[first]).sum(axis=2)
            on_bars = ((step >= 0) & (step < self._counts[face])).all(axis=1)
            found.append(((first + step)[on_bars], position[on_bars], _flight(point)[on_bars]))
        return tuple(np.concatenate(parts)[:events] for parts in zip(*found, strict=True))


def _flight(points: Floats) -> Floats:
    """The times at two points, of which the second is passed at zero."""
    return np.asarray(np.linalg.norm(points - points[:, 1:], axis=2) / VACUUM_SPEED)


def _through_cube(random: np.random.Generator, tries: int) -> tuple[Array, Floats]:
    """The panels and points at which muons leave and enter, for those that meet the cube."""
    cosine, turn = np.cbrt(1 - random.random(tries)), random.uniform(0, 2 * np.pi, tries)
    sine = np.sqrt(1 - cosine**2)
    heading = np.stack([sine * np.cos(turn), -cosine, sine * np.sin(turn)], axis=1)
    # Uniform over a disc that faces the muon and covers the cube.
    start = np.cross(heading, random.normal(size=(tries, 3)))
    radius = _SIDE * np.sqrt(0.75 * random.random(tries))
    start *= (radius / np.linalg.norm(start, axis=1))[:, None]
    walls = np.sign(heading) * _SIDE / 2
    leaving, entering = (walls - start) / heading, (-walls - start) / heading
    path = np.stack([leaving.min(axis=1), entering.max(axis=1)], axis=1)
    point = (start[:, None] + path[..., None] * heading[:, None])[path[:, 0] > path[:, 1]]
    heights = np.stack([side * point[..., axis] for axis, side, _ in _FACES])
    return heights.argmax(axis=0), point
