"""A SuperFGD: single lit cubes for pairs, as in the paper, and tracks for hits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import VACUUM_SPEED
from gpucal._detectors.matching import run_starts
from gpucal._detectors.sfgd import SuperFgd
from gpucal._reading.tables import read_table
from gpucal._simulation.model import IdealHits, IdealPairs, Model, checked_size

_TRACK_CUBES = 12
_STEPS_PER_CUBE = 4


def _cubes_of(path: Path) -> list[int]:
    """Along each axis, a map has the cubes' places and one value that marks the fibres along it."""
    table = read_table(path, ["x", "y", "z"], numbers=["x", "y", "z"])
    return [len(np.unique(column)) - 1 for column in table.values()]


class SfgdModel(Model):
    def __init__(
        self,
        size: Sequence[int] | None = None,
        alternate_ends: bool = False,
        map: Path | None = None,
    ) -> None:
        size = size if size is not None else _cubes_of(map) if map else (20, 5, 20)
        self.description: dict[str, Any] = {
            "kind": "sfgd",
            "cubes": checked_size(size, [3], "the cubes along x, y and z, such as 20x5x20"),
            "pitch": 10.0,
            "speed": 167.0,
            **{f"readout_{axis}": "alternating" if alternate_ends else "low" for axis in "xyz"},
        }
        if map:
            self.description["map"] = str(map.absolute())
        self._detector = SuperFgd(Keys(self.description, "size", Path()))
        self.channels = self._detector.channels
        nx, ny, nz = self._detector.cubes
        if len(self.channels) != (fibres := nx * ny + nx * nz + ny * nz):
            raise InputError(
                f"{map} lists {len(self.channels):,} channels, but {nx} x {ny} x {nz} cubes have "
                f"{fibres:,} fibres: the simulation needs them all"
            )

    def pairs(self, random: np.random.Generator, events: int) -> IdealPairs:
        cube = np.stack([random.integers(count, size=events) for count in self._detector.cubes])
        fibres = self._detector.fibres(cube)
        distance = self._detector.distances(fibres, cube).T
        time = self._detector.light.travel_time(distance)
        return IdealPairs(fibres.T, time, time, distance)

    def hits(self, random: np.random.Generator, events: int) -> IdealHits:
        """Straight tracks in any direction; a fibre reports its first light and all its charge."""
        detector, size = self._detector, np.array(self._detector.cubes)[:, None, None]
        heading = random.normal(size=(3, events, 1))
        heading /= np.linalg.norm(heading, axis=0)
        path = np.arange(-_TRACK_CUBES / 2, _TRACK_CUBES / 2, 1 / _STEPS_PER_CUBE)
        points = random.random((3, events, 1)) * size + heading * path
        event, step = np.nonzero(((points >= 0) & (points < size)).all(axis=0))
        cube = points[:, event, step].astype(np.int64)
        fibres = detector.fibres(cube)
        time = detector.light.travel_time(detector.distances(fibres, cube))
        time += path[step] * detector.pitch / VACUUM_SPEED
        # A straight track never returns to a fibre, so a fibre's steps are adjacent.
        event, fibres = np.tile(event, 3), fibres.ravel()
        starts = np.flatnonzero(run_starts(event, fibres))
        charge = np.diff(starts, append=len(event)) / _STEPS_PER_CUBE
        first_light = np.minimum.reduceat(time.ravel(), starts)
        return IdealHits(event[starts], fibres[starts], first_light, charge)
