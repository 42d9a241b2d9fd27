"""The reference back end: each loop over the pairs as plain NumPy."""

from collections.abc import Iterator

import numpy as np

from gpucal._backends.base import PROFILE_BINS, Sums, WeightCurve, residual_histogram
from gpucal._backends.resident import Design, ResidentBackend, Signs
from gpucal._base.types import Array, Floats


class NumpyBackend(ResidentBackend):
    name = "numpy"
    device = "CPU, 1 thread"

    def _laplacian(self, design: Design, vector: Floats) -> Floats:
        flow = vector[design.first] - vector[design.second]
        if design.weight is not None:
            flow *= design.weight
        return _add_up(design.first, flow, len(vector)) - _add_up(design.second, flow, len(vector))

    def _sweep(self, design: Design, offsets: Floats, curve: WeightCurve | None) -> Sums:
        def per_channel(values: Array, sign: int) -> Floats:
            size = len(offsets)
            return _add_up(design.first, values, size) + sign * _add_up(design.second, values, size)

        residual = self._value - (offsets[design.first] - offsets[design.second])
        if curve is not None:
            place, end = np.abs(residual) / curve.step, len(curve.table) - 1
            factor = np.interp(place, np.arange(end + 1), curve.table)
            factor *= (end / np.maximum(place, end)) ** 2
            design.weight[:] = factor if self._given is None else factor * self._given
        weight = np.ones(len(residual)) if design.weight is None else design.weight
        return Sums(
            per_channel(weight, +1),
            per_channel(weight * residual, -1),
            per_channel(weight * residual**2, +1),
            residual_histogram(residual),
            np.array([residual.sum(), (residual**2).sum()]),
        )

    def _residual(self, design: Design, vector: Floats, base: Array | None, out: Array) -> None:
        entries = _derivatives(design, len(vector))
        predicted = sum(slope * vector[unknown] for unknown, slope in entries)
        out[:] = predicted if base is None else base - predicted

    def _project(
        self, design: Design, load: Array | None, signs: Signs, size: int, squared: bool = False
    ) -> Floats:
        weight = np.ones(len(design.first)) if design.weight is None else design.weight
        force = np.sqrt(weight, dtype=np.float64) if load is None else weight * load
        if signs.seed:
            rows = np.arange(len(force), dtype=np.uint64) + np.uint64(signs.first_row)
            force *= _random_signs(rows if signs.events is None else signs.events, signs.seed)
        total = np.zeros(size)
        for unknown, slope in _derivatives(design, size):
            total += _add_up(unknown, (slope * force) ** (1 + squared), size)
        return total

    def _profile(self, offsets: Floats, slots: Array, low: Floats, width: Floats) -> Array:
        first, second = self._design.first, self._design.second
        residual = self._value - (offsets[first] - offsets[second])
        counts = np.zeros((len(low), PROFILE_BINS), np.int64)
        for slot, signed in (slots[first], residual), (slots[second], -residual):
            slot, signed = slot[slot >= 0], signed[slot >= 0]
            place = (signed - low[slot]) / width[slot]
            inside = (place >= 0) & (place < PROFILE_BINS)
            np.add.at(counts, (slot[inside], place[inside].astype(int)), 1)
        return counts


def _add_up(rows: Array, values: Array, size: int) -> Floats:
    return np.bincount(rows, values, size).astype(np.float64, copy=False)


def _derivatives(design: Design, size: int) -> Iterator[tuple[Array, Floats | float]]:
    """The entries of J, as each pair's unknown and the slope by it."""
    hits = (design.first, design.place1, 1.0), (design.second, design.place2, -1.0)
    for channel, place, sign in hits:
        yield channel, sign
        if place is None:
            continue
        knot = design.curve_start + place.astype(int)
        beyond = (place % 1).astype(np.float64)
        yield knot, sign * (1 - beyond)
        yield knot + 1, sign * beyond
        if (point := design.point) is not None:
            walk = (1 - beyond) * point[knot] + beyond * point[knot + 1]
            yield design.channels + channel.astype(int), sign * walk
    if design.distance is not None:
        yield np.full(len(design.first), size - 1), design.distance.astype(np.float64)


def _random_signs(keys: Array, seed: int) -> Floats:
    """The top bit of Steele, Lea and Flood's SplitMix64."""
    mixed = keys * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    return 1.0 - 2.0 * (mixed >> 63)
