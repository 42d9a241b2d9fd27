"""Which channels are behind a pattern in a sample of pairs.

A channel's mean residual blames both ends of its pairs. Solving for the shifts does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.select import Choice, with_backend
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.linear import Equations
from gpucal._solver.problem import Effort, Problem, reciprocal

_MOST_STEPS = 300
# Weights are held in single precision, and none may vanish.
_LEAST_WEIGHT = 1e-9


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

    def solve(self, values: Floats, weight: Floats) -> Floats:
        return LeastSquares(self, weight).fit(values)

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
            shifts += LeastSquares(self, kept).fit(values - self.differences(shifts), 0.01)
        return shifts, kept


class LeastSquares:
    """The solver's equations, for a graph with these weights."""

    def __init__(self, graph: Graph, weight: Floats) -> None:
        self._graph, self._equations = graph, None
        used = (weight > _LEAST_WEIGHT * weight.max(initial=0)) & (graph.first != graph.second)
        self._weight = weight * used
        if not used.any():
            return
        pairs = PackedPairs(
            channels=np.arange(len(graph.free)),
            first=graph.first[used],
            second=graph.second[used],
            delta=np.zeros(np.count_nonzero(used)),
            columns={"weight": weight[used]},
        )
        # A sample is too small to repay a GPU.
        problem = with_backend(Choice("auto", may_use_gpu=False), pairs, Problem)[0]
        held = None if graph.free.all() else ~graph.free
        self._equations = Equations.of_offsets(problem, problem.before.weight, held)

    def fit(self, values: Floats, precision: float = 1e-3) -> Floats:
        """The x with least Σ weight (value − x₁ + x₂)²."""
        return self.response(self._graph.sums(self._weight * values, -1), precision)

    def response(self, load: Floats, precision: float = 1e-3) -> Floats:
        if self._equations is None:
            return np.zeros(len(load))
        solution = self._equations.solve(
            load, 1e-300, Effort(_MOST_STEPS), is_rough=True, reduction=precision**2
        )
        return np.asarray(solution.correction)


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
