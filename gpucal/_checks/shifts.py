"""Which channels are behind a pattern in a sample of pairs.

A channel's mean residual blames both ends of its pairs. Solving for the shifts does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats
from gpucal._solver.problem import reciprocal

_MOST_STEPS = 300


class Graph(NamedTuple):
    """Pairs between numbered nodes. Only the ``free`` nodes may shift."""

    first: Array
    second: Array
    free: Array

    def differences(self, shifts: Floats) -> Floats:
        return np.asarray(shifts.take(self.first) - shifts.take(self.second))

    def sums(self, values: Array, sign: int = 1) -> Floats:
        """For each node; the second hit of a pair counts with this sign."""
        first, second = (np.bincount(e, values, len(self.free)) for e in (self.first, self.second))
        return np.asarray(first + sign * second, np.float64)

    def solve(
        self, values: Floats, weight: Floats, start: Floats | None = None, precision: float = 1e-3
    ) -> Floats:
        """The x with least Σ weight (value − x₁ + x₂)², by conjugate gradients."""
        shifts = np.zeros(len(self.free)) if start is None else start.copy()
        inverse = reciprocal(self.sums(weight)) * self.free
        pull = self.sums(weight * (values - self.differences(shifts)), -1)
        direction = pull * inverse
        energy = dot(pull, direction)
        enough = max(precision**2 * energy, 1e-20 * dot(weight, values**2))
        for _ in range(_MOST_STEPS):
            if not energy > enough:
                break
            response = self.sums(weight * self.differences(direction), -1)
            if not (curvature := dot(direction, response)) > 0:
                break
            shifts += energy / curvature * direction
            pull -= energy / curvature * response
            before, energy = energy, dot(pull, pull * inverse)
            direction = pull * inverse + energy / before * direction
        return shifts

    def solve_robustly(
        self, values: Floats, weight: Floats, width: Floats | float, share: float = 0.99
    ) -> tuple[Floats, Floats]:
        """The shifts and the final weights, for a peak of this width among outliers.

        The scale of the weights narrows step by step, so that far shifts are found too. It starts
        where it takes in this share of the values.
        """
        shifts = np.zeros(len(self.free))
        reach = max(float(np.quantile(np.abs(values) / width, share)), 1.0)
        for scale in [*np.geomspace(reach, 1, min(2 + int(np.log2(reach)), 10)), 1]:
            distance = (values - self.differences(shifts)) / (3 * scale * width)
            kept = weight / (1 + distance**2) ** 2
            shifts = self.solve(values, kept, shifts, precision=0.01)
        return shifts, kept


def against_majority(shifts: Floats, group: Array, known: Array, tolerance: Floats) -> Floats:
    """Relative to the known shifts that agree, within their tolerance, with their group's median.

    Where two equal halves moved apart, the half with the first channel is said to stand still.
    """
    rows, groups = np.flatnonzero(known), int(group.max()) + 1
    if not len(rows):
        return shifts
    ranked = shifts[rows[np.lexsort((shifts[rows], group[rows]))]]
    present, first, counts = np.unique(group[rows], return_index=True, return_counts=True)
    starts, leader = np.cumsum(counts) - counts, shifts[rows[first]]
    lower, upper = ranked[starts + (counts - 1) // 2], ranked[starts + counts // 2]
    centre = np.zeros(groups)
    centre[present] = np.where(np.abs(leader - lower) <= np.abs(leader - upper), lower, upper)
    shifts = shifts - centre[group]
    steady = known & (np.abs(shifts) <= tolerance)
    centre = np.bincount(group, steady * shifts) * reciprocal(np.bincount(group, steady))
    return np.asarray(shifts - centre[group])
