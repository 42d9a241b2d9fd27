"""The linear solve where levels, intervals or shared terms tie the unknowns to each other.

The passes over the pairs stay the same. What changes is the step: instead of each unknown's own
mean residual, it is the best move that the ties allow while every partner is held.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpucal._backends.iteration import HostIteration, Iteration
from gpucal._base.types import Array, Floats
from gpucal._solver.linear import LinearSolver
from gpucal._solver.problem import Problem
from gpucal._solver.shared import SharedBlock

if TYPE_CHECKING:
    from gpucal._solver.changes.timeline import Timeline
    from gpucal._solver.levels.tree import Hierarchy

_FEW_STEPS = 4


class CoupledSolver(LinearSolver):
    def __init__(
        self,
        problem: Problem,
        diagonal: Floats,
        *,
        ridge: Floats,
        hierarchy: Hierarchy | None = None,
        timeline: Timeline | None = None,
        shared: SharedBlock | None = None,
        earlier: CoupledSolver | None = None,
        held: Array | None = None,
        scales: slice | None = None,
    ) -> None:
        channels = self._channels = slice(problem.size)
        self._hierarchy, self._weight = hierarchy, diagonal[channels]
        self._segments = timeline.projection(diagonal) if timeline else None
        gauge = centring_gauge(ridge, problem.size)
        if hierarchy:
            gauge[channels] = np.maximum(hierarchy.unit_force, 1e-300)
        group = hierarchy.tree.group if hierarchy else problem.group
        super().__init__(
            problem, diagonal, ridge=ridge, gauge=gauge, held=held, scales=scales, group=group
        )
        self._gap, self._is_plain = None, False
        # Under a hierarchy's prior, the offsets are not free to mimic a term.
        self._shared = shared.scaled(diagonal) if shared and not hierarchy else None
        if self._shared:
            self._covariance = np.linalg.inv(self._shared.information)
        # Factors for similar weights serve as well, for as long as they make solves short.
        if earlier and earlier._factors and earlier._steps <= _FEW_STEPS:
            self._factors = earlier._factors
        elif problem.gap is None and not hierarchy:
            self._factorise()
        if self._factors:  # they see through any bottleneck
            self.system.exposure[:] = 0
        # The prior takes up the residual of a channel that it holds firmly.
        self.system.exposure[channels] *= (diagonal * self.system.inverse)[channels] > 1e-3

    def _means(self, residual: Floats) -> Floats:
        means = residual * self.system.inverse
        if self._hierarchy:
            means[self._channels] = self._hierarchy.solve(self._weight, residual[self._channels])
        elif self._factors:
            means[self._channels] = self._factors(residual[self._channels])
        if shared := self._shared:
            pull = residual[shared.rows] - np.einsum(
                "ik,k", shared.mimics, residual[self._channels]
            )
            means[shared.rows] = self._covariance @ pull
            means[self._channels] -= np.einsum("ik,i", shared.mimics, means[shared.rows])
        if self._segments:
            means[self._segments.cells] = self._segments.step(residual)
        return means

    def _product(self, vector: Floats) -> Floats:
        """JᵀWJ and the prior, which for the offsets is P instead of their ridge."""
        product = self._problem.backend.product(vector) + self.system.ridge * vector
        if self._segments:
            product += self._segments.timeline.springs.force(vector)
        if self._hierarchy:
            offsets = vector[self._channels]
            own = self._hierarchy.parts(offsets)[0]
            product[self._channels] += self.system.ridge[self._channels] * (own - offsets)
        return product

    def _begin(self, residual: Floats) -> Iteration:
        system = self.system._replace(ridge=np.zeros(len(residual)))
        return HostIteration(self._product, system, residual, self._means)


def centring_gauge(ridge: Floats, channels: int) -> Floats:
    """Each group is centred where its prior pulls least, so that centring costs nothing."""
    gauge = np.ones(len(ridge))
    if ridge[:channels].all():
        gauge[:channels] = ridge[:channels]
    return gauge
