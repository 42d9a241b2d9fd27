"""A flat grid of stations, under air showers whose fronts are planes."""

from collections.abc import Sequence

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._detectors.light import VACUUM_SPEED
from gpucal._simulation.model import IdealHits, IdealPairs, Model, checked_size

# In mm.
_PITCH = 15_000.0
_FEWEST_HITS, _MOST_HITS = 4, 60
# Of a direction's cosine along x and along y.
_DIRECTION_SPREAD = 0.3
# A shower's stations are sought in a square of this side around its core.
_PATCH = 13


class ArrayModel(Model):
    smearing, has_only_hits = 1.0, True

    def __init__(self, size: Sequence[int] = (20, 20)) -> None:
        self._shape = np.array(checked_size(size, [2], "the stations along x and y, such as 20x20"))
        if self._shape.min() < 2 or self._shape.prod() > 10_000_000:
            raise InputError("size must give at least 2x2 stations, and at most 10 million")
        self.description, self.channels = {}, np.arange(self._shape.prod())
        x, y = (np.divmod(self.channels, self._shape[1]) - (self._shape[:, None] - 1) / 2) * _PITCH
        self.places = {"x": x, "y": y}

    def pairs(self, random: np.random.Generator, events: int) -> IdealPairs:
        raise InputError("an array gives hits and no pairs: fit them with --events")

    def hits(self, random: np.random.Generator, events: int) -> IdealHits:
        """The stations near a shower's core are the likeliest to fire."""
        shape = self._shape[:, None, None]
        patch = np.minimum(shape, _PATCH)
        core = random.uniform(-0.5, shape - 0.5, (2, events, 1))
        corner = (np.rint(core).astype(np.int64) - patch // 2).clip(0, shape - patch)
        cells = corner + np.indices(patch.ravel()).reshape(2, 1, -1)
        distance = np.hypot(*(cells - core)) * random.lognormal(0, 0.3, cells.shape[1:])
        sizes = random.integers(_FEWEST_HITS, _MOST_HITS + 1, (events, 1))
        event, cell = np.nonzero(distance.argsort(axis=1).argsort(axis=1) < sizes)
        along_x, along_y = cells[:, event, cell]
        cosines = random.normal(0, _DIRECTION_SPREAD, (2, events, 1)).clip(-0.7, 0.7)
        time = (cosines * (cells - core)).sum(axis=0)[event, cell] * _PITCH / VACUUM_SPEED
        sensor = along_x * self._shape[1] + along_y
        return IdealHits(event, sensor, time, columns=self.noise(random, sensor))

    def noise(self, random: np.random.Generator, sensor: Array) -> dict[str, Array]:
        return {name: place[sensor] for name, place in self.places.items()}

    def unseen(self, delays: Floats, live: Array) -> Floats:
        basis = np.column_stack([np.ones(len(delays)), *self.places.values()])
        return np.asarray(basis @ np.linalg.lstsq(basis[live], delays[live], rcond=None)[0])
