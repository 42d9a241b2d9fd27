"""The SuperFGD: cubes, each crossed by three fibres that are read at one end."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex
from gpucal._data.pairs import AMBIGUOUS
from gpucal._detectors.channel_map import ChannelMap, check_size, numbered, read_map
from gpucal._detectors.keys import Keys
from gpucal._detectors.light import Light, read_at_high_end
from gpucal._detectors.matching import EventHits, Matches, extent, join, marked

# The two coordinates that locate a fibre along x, y and z.
_ACROSS = ((1, 2), (0, 2), (0, 1))


class SuperFgd:
    """Three lit fibres that cross give a cube and three pairs.

    Arrays of three rows hold the fibres along x, y and z, or those coordinates.
    """

    keys: ClassVar[tuple[str, ...]] = (
        "cubes",
        "pitch",
        "speed",
        "readout_x",
        "readout_y",
        "readout_z",
        "max_cubes",
    )
    needs: tuple[str, ...] = ()

    def __init__(self, keys: Keys) -> None:
        cubes = keys.numbers("cubes", 3)
        if (cubes < 1).any() or (cubes % 1).any():
            keys.refuse("cubes", "three whole numbers above zero")
        self.cubes = nx, ny, nz = tuple(int(count) for count in cubes)
        check_size(keys, nx * ny + nx * nz + ny * nz)
        self._first_place = (nx * ny + nx * nz, nx * ny, 0)
        self.pitch, self.light = keys.positive("pitch"), Light.from_keys(keys)
        self._max_cubes = keys.count("max_cubes", 3)

        table = read_map(keys, ("x", "y", "z"), ("end",)) or self._every_fibre(keys)
        at = np.stack([table.columns[name] for name in "xyz"])
        outside = (at < 0) | (at >= np.array(self.cubes)[:, None])
        table.require(
            outside.sum(axis=0) == 1,
            f"is no fibre of {nx} x {ny} x {nz} cubes: of x, y and z, the one along the fibre "
            "must be out of range (such as -1) and the other two must count from 0",
        )
        axis, rows = outside.argmax(axis=0), np.arange(at.shape[1])
        place = self.fibres(at)[axis, rows]
        order = table.order(place)
        if "end" in table.columns:
            high = table.index("end", 2) == 1
        else:
            index = np.where(outside, 0, at).sum(axis=0)
            high = np.choose(axis, [read_at_high_end(keys, f"readout_{a}", index) for a in "xyz"])
        self.channels = table.columns["channel"][order]
        self._index, self.places = ChannelIndex(self.channels), table.columns
        self._at, self._axis = at.take(order, axis=1), axis[order]
        self._place, self._high = place[order], high[order]

    def _every_fibre(self, keys: Keys) -> ChannelMap:
        views = []
        for axis in (2, 1, 0):
            view = np.indices([1 if a == axis else n for a, n in enumerate(self.cubes)])
            view[axis] = -1
            views.append(view.reshape(3, -1))
        return numbered(keys, **dict(zip("xyz", np.hstack(views), strict=True)))

    def fibres(self, cube: Array) -> Array:
        """Where each cube's fibres stand among all, which run XY, XZ, YZ as in the paper."""
        return np.stack(
            [
                first + cube[slow] * self.cubes[fast] + cube[fast]
                for first, (slow, fast) in zip(self._first_place, _ACROSS, strict=True)
            ]
        )

    def distances(self, sensors: Array, cube: Array) -> Floats:
        """From the centre of each cube to the face where each of its fibres is read."""
        last = np.array(self.cubes)[:, None] - 1
        return (np.where(self._high[sensors], last - cube, cube) + 0.5) * self.pitch

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        return self._index.find(hits["channel"])

    def match(self, hits: EventHits) -> Iterator[Matches]:
        rows, cube = self._crossings(hits)
        count = len(hits.event)
        low, high = extent(rows.ravel(), cube.ravel(), count)
        # A ghost crossing within so short a stretch is as good as the real one.
        clear = rows.compress((high - low < self._max_cubes)[rows].all(axis=0), 1)
        # A sensor times the first light, which comes from the lit cube nearest to it.
        nearest = np.where(self._high[hits.sensor], high, low)
        distance = self.distances(hits.sensor[clear], nearest[clear])
        travel, following = self.light.travel_time(distance), [1, 2, 0]
        columns = {"s12": travel - travel[following], "d1": distance, "d2": distance[following]}
        yield Matches(
            clear.T.ravel(),
            clear[following].T.ravel(),
            {name: values.T.ravel() for name, values in columns.items()},
            {AMBIGUOUS: marked(count, rows)},
        )

    def _crossings(self, hits: EventHits) -> tuple[Array, Array]:
        """The three hits and the three coordinates of every cube whose fibres are all lit."""
        axis, at = self._axis[hits.sensor], self._at.take(hits.sensor, axis=1)
        along_y, along_z = np.flatnonzero(axis == 1), np.flatnonzero(axis == 2)
        (x, y, z), event = at, hits.event
        slab = event * self.cubes[0] + x
        left, right = join(slab[along_z], slab[along_y])
        along_z, along_y = along_z[left], along_y[right]
        cube = np.stack([x[along_z], y[along_z], z[along_y]])

        places = self._first_place[0] + self.cubes[1] * self.cubes[2]
        lit = event * places + self._place[hits.sensor]
        wanted = event[along_z] * places + self.fibres(cube)[0]
        along_x = np.searchsorted(lit, wanted).clip(max=len(lit) - 1)
        found = lit[along_x] == wanted
        return np.stack([along_x, along_y, along_z]).compress(found, 1), cube.compress(found, 1)
