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
from gpucal._detectors.matching import EventHits, Matches, extent, join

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
        self._at, self._axis = at.take(order, axis=1), axis[order].astype(np.int8)
        self._high = high[order]
        self._last_cube = np.array(self.cubes)[self._axis] - 1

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
        from_face = np.where(self._high[sensors], self._last_cube[sensors] - cube, cube)
        return (from_face + 0.5) * self.pitch

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        return self._index.find(hits["channel"])

    def match(self, hits: EventHits) -> Iterator[Matches]:
        rows, cube = self._crossings(hits)
        low, high = extent(rows.ravel(), cube.ravel(), len(hits.event))
        # A ghost crossing within so short a stretch is as good as the real one.
        short = (high - low < self._max_cubes)[rows]
        x, y, z = rows.compress(short[0] & short[1] & short[2], 1)
        first, second = np.column_stack([x, y, z]).ravel(), np.column_stack([y, z, x]).ravel()
        # A sensor times the first light, which comes from the lit cube nearest to it.
        nearest = np.where(self._high[hits.sensor], high, np.minimum(low, high))
        distance = self.distances(hits.sensor, nearest)
        travel = self.light.travel_time(distance.clip(0))
        columns = {"s12": travel[first] - travel[second], "d1": distance[first]}
        yield Matches(first, second, columns | {"d2": distance[second]}, {AMBIGUOUS: high >= 0})

    def _crossings(self, hits: EventHits) -> tuple[Array, Array]:
        """The three hits and the three coordinates of every cube whose fibres are all lit."""
        (nx, ny, nz), (xs, ys, zs), axis = self.cubes, self._at, self._axis[hits.sensor]
        along_x, along_y, along_z = (np.flatnonzero(axis == each) for each in range(3))
        event_x, event_y, event_z = (hits.event[rows] for rows in (along_x, along_y, along_z))
        fibre_x, fibre_y, fibre_z = (hits.sensor[rows] for rows in (along_x, along_y, along_z))
        # A fibre along z and one along y cross if they share x; the third must then be lit.
        x, y, z = xs[fibre_z], ys[fibre_z], zs[fibre_y]
        of_z, of_y = join(event_z * nx + x, event_y * nx + xs[fibre_y])
        lit = np.append((event_x * ny + ys[fibre_x]) * nz + zs[fibre_x], np.iinfo(np.int64).max)
        wanted = ((event_z * ny + y) * nz)[of_z] + z[of_y]
        of_x = np.searchsorted(lit, wanted)
        found = np.flatnonzero(lit[of_x] == wanted)
        of_x, of_y, of_z = of_x[found], of_y[found], of_z[found]
        rows = np.stack([along_x[of_x], along_y[of_y], along_z[of_z]])
        return rows, np.stack([x[of_z], y[of_z], z[of_y]])
