"""The steps of a linear solve, which a back end runs where it holds the pairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats


class System(NamedTuple):
    """(JᵀWJ + ridge) x = residual, with Σ gauge·x = 0 in each group."""

    inverse: Floats  # 1 / diagonal, or zero to hold an unknown
    ridge: Floats
    group: Array
    gauge: Floats  # sums to one in a group that is centred, and is zero in the others
    exposure: Floats  # the error in ns that a unit of residual here could hide


class Norms(NamedTuple):
    """The scalars that one iteration returns."""

    curvature: float  # direction · product
    energy: float  # Σ residual² / diagonal
    hidden: float  # Σ exposure · |residual|
    largest_mean: float  # max |residual / diagonal|: the paper's per-channel mean Δ
    largest_step: float


class Iteration(Protocol):
    """The vectors of a running solve, kept where the pairs are."""

    def step(self, damping: float | None, momentum: float, energy: float) -> Norms:
        """Move along the centred mean residuals plus ``momentum`` times the last direction.

        The length is ``damping``, or else the best one, ``energy`` / curvature.
        """

    def correction(self) -> Floats:
        """The sum of all steps."""


def group_totals(system: System, values: Floats) -> Floats:
    """For each unknown, the sum of the values in its group."""
    if not system.group.any():
        return np.broadcast_to(values.sum(), values.shape)
    totals: Floats = np.bincount(system.group, values)[system.group]  # type: ignore[assignment]
    return totals


class HostIteration:
    """The iteration in NumPy: the reference for the compiled one.

    ``means`` turns residuals into moves, where dividing by the diagonal is not enough.
    """

    def __init__(
        self,
        product: Callable[[Floats], Floats],
        system: System,
        residual: Floats,
        means: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self._product, self._system = product, system
        self._means = means or system.inverse.__mul__
        self._residual, self._mean = residual.copy(), self._means(residual)
        self._direction, self._correction = np.zeros((2, len(residual)))

    def step(self, damping: float | None, momentum: float, energy: float) -> Norms:
        system, residual, mean, direction = (
            self._system,
            self._residual,
            self._mean,
            self._direction,
        )
        direction *= momentum
        direction += mean
        direction -= group_totals(system, system.gauge * mean)

        product = self._product(direction)
        product += system.ridge * direction
        curvature = dot(direction, product)
        product -= system.gauge * group_totals(system, product)
        if damping is None:
            damping = energy / curvature if curvature > 0 else 0.0
        self._correction += damping * direction
        product *= damping
        residual -= product

        mean[:] = self._means(residual)
        return Norms(
            curvature,
            energy=dot(residual, mean),
            hidden=dot(system.exposure, np.abs(residual)),
            largest_mean=float(max(mean.max(), -mean.min())),
            largest_step=damping * float(max(direction.max(), -direction.min())),
        )

    def correction(self) -> Floats:
        return self._correction.copy()
