"""The steps of a linear solve, which a back end runs where it holds the pairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Floats
from gpucal._machines.vectors import Keys, Vector

Operator = Callable[[Vector], Vector]
# Between two looks at the norms. It is less than RING in kernels/vectors.h.
MOST_STEPS = 30
# Below this share of its first energy, a residual is rounding noise and moves nothing.
ROUNDING = 1e-26


class Gauge(NamedTuple):
    """Σ share · x stays zero in each group. The shares sum to one, or to zero in a free group."""

    groups: Keys
    shares: Vector

    def centred(self, vector: Vector) -> Vector:
        return vector - self.groups.totals(self.shares * vector)

    def balanced(self, residual: Vector) -> Vector:
        """Without the net pull on each centred group, which moves nothing."""
        return residual - self.shares * self.groups.totals(residual)


class System(NamedTuple):
    """(JᵀWJ + ridge + penalty) x = residual."""

    # The preconditioner: a factor for each unknown, which is zero to hold it; or a function.
    inverse: Vector | Operator
    ridge: Vector | None = None
    penalty: Operator | None = None
    gauge: Gauge | None = None
    # How much each unknown's residual counts in ``Norms.unbalanced``; by default fully.
    exposure: Vector | None = None
    # The paper's α. With zero, conjugate gradients choose each step's damping and momentum.
    damping: float = 0.0
    # Whether products in single precision will do.
    may_round: bool = False


class Norms(NamedTuple):
    """The scalars of one iteration. Before the first, only those of the residual count."""

    curvature: float  # direction · product
    energy: float  # residual · mean, where the mean is the preconditioned residual
    unbalanced: float  # Σ exposure · |residual|
    largest_mean: float  # the paper's mean Δ of the worst channel
    largest_direction: float


class Iteration(Protocol):
    """The vectors of a running solve, kept where the pairs are."""

    # Whether its products have single precision.
    is_rounded: bool

    @property
    def correction(self) -> Vector:
        """The sum of all steps."""

    def advance(self, steps: int) -> list[Norms]:
        """Move along the centred mean residuals. Returns the norms from before and after each."""


class HostIteration:
    """The iteration in NumPy: the reference for the compiled one."""

    is_rounded = False

    def __init__(self, product: Operator, system: System, residual: Floats) -> None:
        self._product, self._system, self._residual = product, system, residual.copy()
        self._direction, self.correction = np.zeros((2, len(residual)))
        self._momentum, self._norms = 0.0, self._measure(0.0)
        self._least_energy = ROUNDING * self._norms.energy

    def advance(self, steps: int) -> list[Norms]:
        return [self._norms, *(self._step() for _ in range(steps))]

    def _measure(self, curvature: float) -> Norms:
        system, residual = self._system, self._residual
        inverse, exposure = system.inverse, 1 if system.exposure is None else system.exposure
        self._mean = inverse(residual) if callable(inverse) else inverse * residual
        return Norms(
            curvature,
            energy=dot(residual, self._mean),
            unbalanced=float((exposure * np.abs(residual)).sum()),
            largest_mean=float(np.abs(self._mean).max()),
            largest_direction=float(np.abs(self._direction).max()),
        )

    def _step(self) -> Norms:
        system, gauge, energy = self._system, self._system.gauge, self._norms.energy
        mean = gauge.centred(self._mean) if gauge else self._mean
        direction = self._direction = mean + self._momentum * self._direction
        product = self._product(direction)
        if system.ridge is not None:
            product += system.ridge * direction
        if system.penalty:
            product += system.penalty(direction)
        curvature = dot(direction, product)
        may_move = curvature > 0 and energy > self._least_energy
        damping = system.damping or (energy / curvature if may_move else 0.0)
        self.correction += damping * direction
        self._residual -= damping * (gauge.balanced(product) if gauge else product)
        self._norms = self._measure(curvature)
        self._momentum = self._norms.energy / energy if energy > 0 and not system.damping else 0.0
        return self._norms
