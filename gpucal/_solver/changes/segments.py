"""Cutting many series at once into constant and sloping segments.

A table has a row for each series and a column for each atom. ``load`` is weight · value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats

# Of the places where a series' last segment might begin, only the best so many are followed.
_BEAM = 48
# In a segment, unless it is the whole series.
_LEAST_PAIRS = 10
_LEAST_SLOPING_ATOMS = 3


class Cuts(NamedTuple):
    """Tables: where a segment begins, and which cells lie in a sloping one."""

    begins: Array
    slopes: Array

    @classmethod
    def none(cls, series: int, atoms: int) -> Cuts:
        return cls(np.tile(np.arange(atoms) == 0, (series, 1)), np.zeros((series, atoms), bool))

    def take(self, rows: Array | int) -> Cuts:
        return Cuts(self.begins[rows], self.slopes[rows])

    @property
    def is_changing(self) -> Array:
        return np.asarray(self.begins[:, 1:].any(axis=1) | self.slopes[:, 0])

    def price(self, step: Floats, slope: Floats) -> Floats:
        """Of each series, given the price of a step in each cell and of a slope in each row."""
        steps = (self.begins * step)[:, 1:].sum(axis=1)
        return np.asarray(steps + slope * (self.begins & self.slopes).sum(axis=1))


class Segments:
    """Weighted least squares for given cuts. Segments are numbered along the rows."""

    def __init__(self, cuts: Cuts, weight: Floats, time: Floats) -> None:
        self._starts = np.flatnonzero(cuts.begins)
        self.number = np.cumsum(cuts.begins).reshape(weight.shape) - 1
        self.level_variance = _inverse(self._sums(weight), 0.0)
        self.middle = self._sums(weight * time) * self.level_variance
        self.lever = time - self.middle[self.number]
        spread = self._sums(weight * self.lever**2) * cuts.slopes[cuts.begins]
        self.slope_variance = _inverse(spread, 1e-12 * self._sums(weight))

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values.ravel(), self._starts) if values.size else np.empty(0)

    def lines(self, load: Floats) -> tuple[Floats, Floats]:
        """Each segment's value at its middle, and its slope."""
        level, slope = self._sums(load), self._sums(load * self.lever)
        return level * self.level_variance, slope * self.slope_variance

    def fit(self, load: Floats) -> Floats:
        level, slope = self.lines(load)
        return np.asarray(level[self.number] + slope[self.number] * self.lever)

    def variances(self) -> Floats:
        """Of each cell's fitted value, if the weights are inverse variances."""
        sloping = self.slope_variance[self.number] * self.lever**2
        return np.asarray(self.level_variance[self.number] + sloping)


def _inverse(values: Floats, floor: Floats | float) -> Floats:
    return np.asarray(np.divide(1, values, out=np.zeros(len(values)), where=values > floor))


def best_cuts(
    weight: Floats, load: Floats, pairs: Floats, time: Floats, *, step: Floats, slope: Floats
) -> Cuts:
    """The cuts with the least χ² + price, by dynamic programming (optimal partitioning)."""
    series, atoms = weight.shape
    rows, beam = np.arange(series), min(_BEAM, atoms)
    moments = np.array([weight, weight * time, weight * time**2, load, load * time, pairs])
    # A segment begins with data, unless other series make a step cheap there.
    opens = (weight > 0) | (step < step.max(axis=1, keepdims=True))
    # For each candidate: the sums since it began, where that was, and the gain up to there.
    sums, began = np.zeros((6, series, beam)), np.zeros((series, beam), np.intp)
    before = np.full((series, beam), -np.inf)
    before[:, 0] = 0
    last_start, last_slopes = np.zeros((atoms, series), np.intp), np.zeros((atoms, series), bool)
    for atom in range(atoms):
        sums += moments[:, :, atom, None]
        w, wt, wtt, wy, wty, count = sums
        inverse = 1 / (w + 1e-300)
        middle = wt * inverse
        by_slope = (wty - middle * wy) ** 2 / (wtt - middle * wt + 1e-11 * w + 1e-300)
        by_slope -= slope[:, None]
        by_slope *= (by_slope > 0) & (began <= atom + 1 - _LEAST_SLOPING_ATOMS)
        gain = before + wy * wy * inverse + by_slope
        is_long = count >= _LEAST_PAIRS
        best = np.where(is_long, gain, -np.inf).argmax(axis=1)
        may_end = is_long[rows, best]
        last_start[atom] = began[rows, best] * may_end
        last_slopes[atom] = (by_slope[rows, best] > 0) & may_end
        if atom + 1 < atoms:
            fresh = np.flatnonzero(may_end & opens[:, atom + 1])
            reached = gain[fresh, best[fresh]]
            gain[rows, best] = np.inf
            worst = gain[fresh].argmin(axis=1)
            sums[:, fresh, worst], began[fresh, worst] = 0, atom + 1
            before[fresh, worst] = reached - step[fresh, atom + 1]
    return _traced(last_start, last_slopes)


def _traced(last_start: Array, last_slopes: Array) -> Cuts:
    """From the best last segment that ends at each atom."""
    atoms, series = last_start.shape
    begins, slopes = np.zeros((2, series, atoms), bool)
    rows, ends = np.arange(series), np.full(series, atoms - 1)
    while len(rows):
        starts = last_start[ends, rows]
        begins[rows, starts], slopes[rows, starts] = True, last_slopes[ends, rows]
        rows, ends = rows[starts > 0], starts[starts > 0] - 1
    return Cuts(begins, slopes[begins][np.cumsum(begins) - 1].reshape(begins.shape))
