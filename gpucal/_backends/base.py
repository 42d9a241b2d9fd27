"""The interface between the solver and whatever holds the pairs.

A pair's residual is r = Δ − terms − (offset[ch1] − offset[ch2]). The unknowns form one vector:
the offsets, then the parameters of any ``Terms``. J is the derivative of a pair's predicted Δ
by the unknowns, and W the pairs' weights. A vector as long as the offsets leaves the terms out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from gpucal._base.types import Array, Floats

# |r| is histogrammed by the top bits of its float32: 16 bins an octave, so no range is needed.
HISTOGRAM_SHIFT = 19
HISTOGRAM_BINS = 1 << (31 - HISTOGRAM_SHIFT)
PROFILE_BINS = 256


class Sums(NamedTuple):
    """One pass over the residuals. The first three are per channel, signed towards it."""

    weight: Floats  # Σ w
    pull: Floats  # Σ w r
    square: Floats  # Σ w r²
    histogram: Array  # of |r|, unweighted
    moments: Floats  # Σ r and Σ r² over all pairs, unweighted


class Totals(NamedTuple):
    """The part of ``Sums`` that a solve starts from."""

    weight: Floats
    pull: Floats
    moments: Floats


class Spread(NamedTuple):
    """The part of ``Sums`` that a finished solve is judged by, besides the weights."""

    square: Floats
    histogram: Array
    moments: Floats


class WeightCurve(NamedTuple):
    """A factor on each pair's weight: ``table`` interpolated at |r| / step, then falling as r⁻²."""

    table: Floats
    step: float


class Terms(NamedTuple):
    """What is fitted besides offsets: [walk scale − 1 per channel | walk curve | slowness]."""

    channels: int
    knots: Floats  # the charges at which the walk curve has parameters
    per_channel: bool
    distance_unit: float  # the distance whose travel time is the slowness; zero if not fitted

    @property
    def scales(self) -> slice:
        return slice(self.channels, self.channels * (1 + self.per_channel))

    @property
    def curve(self) -> slice:
        return slice(self.scales.stop, self.scales.stop + len(self.knots))

    @property
    def size(self) -> int:
        return int(self.curve.stop) + bool(self.distance_unit)


class Edges(NamedTuple):
    """Weighted links between channels."""

    first: Array
    second: Array
    weight: Array | None


class Census(NamedTuple):
    """What the solver needs to know of the pairs before it starts."""

    pairs: int
    events: int | None
    lightest: float | None  # the smallest weight, if there are weights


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


class Backend(ABC):
    """Primitives over resident pairs. Arguments and results are small host arrays."""

    name: str
    # For people: the device, threads or workers in use.
    device: str
    channels: Array

    @abstractmethod
    def census(self) -> Census: ...

    @abstractmethod
    def counts(self) -> Array:
        """Pairs per channel."""

    @abstractmethod
    def labels(self, accepted_only: bool = False) -> Array:
        """The lowest channel row that each channel is linked to by any path of pairs."""

    @abstractmethod
    def edges(self) -> Edges:
        """The distinct channel pairs, first < second, with their summed weights."""

    @abstractmethod
    def tick(self) -> float:
        """The step in which Δ is quantised, or zero."""

    @abstractmethod
    def tally(self, column: str) -> tuple[Floats, Array]:
        """Rounded values of the "charge" or the "distance" d1 − d2, and how often each occurs."""

    @abstractmethod
    def scale_weights(self, factors: Edges) -> None:
        """Multiply the weights of the pairs on these edges, for good."""

    @abstractmethod
    def ignore_events(self) -> None:
        """Treat every pair as an event of its own."""

    @abstractmethod
    def set_terms(self, terms: Terms) -> None: ...

    @abstractmethod
    def subtract_terms(self, unknowns: Floats) -> None:
        """Take the terms at these values out of every Δ, and take J there."""

    @abstractmethod
    def sweep(self, offsets: Floats, curve: WeightCurve | None = None) -> Sums:
        """Accumulate the residuals, after setting the weights from them if given a curve."""

    @abstractmethod
    def product(self, vector: Floats) -> Floats:
        """JᵀWJ · vector."""

    @abstractmethod
    def pulls(self, vector: Floats, measured: bool, seed: int = 0) -> Floats:
        """JᵀW (Δ − terms − J · vector), or JᵀWJ · vector if not ``measured``.

        With a seed, each event gets a random sign.
        """

    @abstractmethod
    def noise(self, size: int, seed: int) -> Floats:
        """Jᵀ√W · a random sign for each pair."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """Of JᵀWJ, terms included."""

    @abstractmethod
    def scatter(self, offsets: Floats) -> Floats:
        """For each channel, the sum over events of its squared pull in the event."""

    @abstractmethod
    def profile(self, offsets: Floats, rows: Array, low: Floats, width: Floats) -> Array:
        """A histogram of signed residuals for each of the channels in ``rows``."""

    def totals(self) -> Totals:
        """The sums of Δ itself."""
        sums = self.sweep(np.zeros(len(self.channels)))
        return Totals(sums.weight, sums.pull, sums.moments)

    def spread(self, offsets: Floats) -> Spread:
        return Spread(*self.sweep(offsets)[2:])

    def thinned(self, pairs: int) -> Backend | None:
        """A random sample of about this many pairs, where passes are dear enough to want one."""
        return None

    def begin(self, system: System, residual: Floats) -> Iteration:
        return HostIteration(self, system, residual)

    def close(self) -> None:  # noqa: B027 (most back ends hold only memory)
        """Release what garbage collection would not."""


def residual_histogram(residuals: Floats) -> Array:
    with np.errstate(over="ignore"):
        bins = np.abs(residuals).astype(np.float32).view(np.uint32) >> HISTOGRAM_SHIFT
    return np.bincount(bins, minlength=HISTOGRAM_BINS)


def group_totals(system: System, values: Floats) -> Floats:
    """For each unknown, the sum of the values in its group."""
    if not system.group.any():
        return np.broadcast_to(values.sum(), values.shape)
    totals: Floats = np.bincount(system.group, values)[system.group]  # type: ignore[assignment]
    return totals


class HostIteration:
    """The iteration in NumPy: the reference for ``kernels/vectors.cu``."""

    def __init__(self, backend: Backend, system: System, residual: Floats) -> None:
        self._backend, self._system = backend, system
        self._residual, self._mean = residual.copy(), residual * system.inverse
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

        product = self._backend.product(direction)
        product += system.ridge * direction
        curvature = _dot(direction, product)
        product -= system.gauge * group_totals(system, product)
        if damping is None:
            damping = energy / curvature if curvature > 0 else 0.0
        self._correction += damping * direction
        product *= damping
        residual -= product

        np.multiply(residual, system.inverse, out=mean)
        return Norms(
            curvature,
            energy=_dot(residual, mean),
            hidden=_dot(system.exposure, np.abs(residual)),
            largest_mean=float(max(mean.max(), -mean.min())),
            largest_step=damping * float(max(direction.max(), -direction.min())),
        )

    def correction(self) -> Floats:
        return self._correction.copy()


def _dot(a: Floats, b: Floats) -> float:
    # Not np.dot: BLAS would wake threads that then spin against the passes over the pairs.
    return float(np.einsum("i,i", a, b))
