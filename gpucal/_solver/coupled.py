"""The linear solve where levels, intervals, shared terms or weak modes tie unknowns together.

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

# A factorisation costs about a step for so many channels.
_CHANNELS_A_STEP, _FEW_STEPS = 1000, 2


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
            mimics = self._shared.mimics
            cost = np.einsum("ik,jk", mimics * ridge[channels], mimics)
            self._follows, information = self._shared.following(cost)
            self._covariance = np.linalg.inv(information)
        # Factors for similar weights serve as well, until their extra steps have cost new ones.
        wasted = earlier._wasted + max(earlier._steps - _FEW_STEPS, 0) if earlier else 0
        self._wasted: int = 0
        if earlier and earlier._factors and wasted <= _FEW_STEPS + problem.size / _CHANNELS_A_STEP:
            self._factors, self._wasted = earlier._factors, wasted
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
            on_mimics = np.einsum("ik,k", shared.mimics, residual[self._channels])
            move = self._covariance @ (residual[shared.rows] - on_mimics @ self._follows)
            means[shared.rows] = move
            means[self._channels] -= np.einsum("ik,i", shared.mimics, self._follows @ move)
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
