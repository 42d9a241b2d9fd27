"""How charges scatter, as the slope and curvature by θ of each pair's log-likelihood.

In bright light, ln(q₁/q₂) scatters evenly about θ. At a few photoelectrons it does not. But given
the sum n = q₁ + q₂, the count q₁ is binomial with p = 1 / (1 + exp(−θ)), however bright the event:

    slope = q₁ − E q₁        curvature = Var q₁

E and Var are those of the binomial, cut to the counts that are recorded. Without a cut, the fit
ends where Σ (q₁ − n p) = 0, which holds for any charges whose mean follows the gain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.gains.charges import Charges

UNUSABLE = "charge not positive"
# A robust fit halves the weight of a pair that is this many standard deviations off.
OUTLYING = 3.5


@dataclass(frozen=True)
class Ratios:
    """ln(q₁/q₂) of this variance, with outliers."""

    variance: float

    def keep(self, pairs: PackedPairs) -> PackedPairs:
        return keep_lit(pairs)

    def belief(self, charges: Charges) -> Floats:
        return _belief(charges.log_residuals() ** 2 / self.variance)

    def step(self, charges: Charges) -> tuple[Floats, Floats]:
        belief = self.belief(charges)
        return belief * charges.log_residuals(), belief


@dataclass(frozen=True)
class Counts:
    """Charges of a few photoelectrons."""

    # The charge of a photoelectron, or roughly that if the charges are not ``whole`` multiples.
    unit: float
    whole: bool
    # The least count that is recorded.
    threshold: int
    # In photoelectrons, the brightness beyond which a pair's weight stops growing.
    ceiling: float
    # The variance of the charges over that of counts.
    dispersion: float
    robust: bool

    def usable(self, q1: Array, q2: Array) -> Array:
        if self.threshold:
            return np.asarray(np.minimum(q1, q2) > (self.threshold - 0.5) * self.unit)
        return np.asarray(is_charge(q1) & is_charge(q2) & ((q1 != 0) | (q2 != 0)))

    def keep(self, pairs: PackedPairs) -> PackedPairs:
        pairs = keep_lit(pairs) if self.threshold else pairs
        reason = "charge below the threshold" if self.threshold else UNUSABLE
        return pairs.keep(self.usable(pairs.columns["q1"], pairs.columns["q2"]), reason)

    def belief(self, charges: Charges) -> Floats:
        if not self.robust:
            return np.ones(len(charges.q1))
        return _belief(deviance(charges) / (self.unit * self.dispersion))

    def step(self, charges: Charges) -> tuple[Floats, Floats]:
        q1, q2, p = charges.q1 / self.unit, charges.q2 / self.unit, _share(charges.theta)
        if self.whole:
            brightness = q1 + q2
            mean, variance = _cut_binomial(brightness, p, self.threshold)
        else:
            # As both sensors would have seen it at equal gain, so that the ceiling favours neither.
            brightness = (np.abs(q1) * (1 - p) + np.abs(q2) * p) / np.sqrt(p * (1 - p))
            mean, variance = (q1 + q2) * p, (np.abs(q1) + np.abs(q2)) * p * (1 - p)
        say = np.minimum(1, self.ceiling / brightness) * self.belief(charges)
        return say * (q1 - mean), say * variance


def keep_lit(pairs: PackedPairs) -> PackedPairs:
    return pairs.keep((pairs.columns["q1"] > 0) & (pairs.columns["q2"] > 0), UNUSABLE)


def is_charge(values: Array) -> Array:
    """A measured charge may fall below its pedestal, but a negative whole number is a marker."""
    return np.asarray((values >= 0) | (values != np.rint(values)))


def _belief(squares: Floats) -> Floats:
    """Near one, and falling to zero for an outlier."""
    return _share((OUTLYING**2 - squares) / 2)


def _share(theta: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-theta.clip(-30, 30))))


def deviance(charges: Charges) -> Floats:
    """Twice the binomial's log-likelihood ratio: for counts, about χ² of one degree of freedom."""
    q1, q2, p = charges.q1.clip(1e-30), charges.q2.clip(1e-30), _share(charges.theta)
    return np.asarray(2 * (q1 * np.log(q1 / (q1 + q2) / p) + q2 * np.log(q2 / (q1 + q2) / (1 - p))))


def _cut_binomial(n: Floats, p: Floats, least: int) -> tuple[Floats, Floats]:
    """The mean and variance of a binomial count, given that it and the rest reach ``least``."""
    mean = n * p
    # Moments about the uncut mean, from which the outcomes at both ends are taken away.
    mass, first, second = np.ones(len(n)), np.zeros(len(n)), mean * (1 - p)
    for sign, share in (1, p), (-1, 1 - p):
        chance = (1 - share) ** n
        for count in range(least):
            off = sign * (count - n * share)
            mass, first, second = mass - chance, first - chance * off, second - chance * off**2
            chance = chance * (n - count) / (count + 1) * share / (1 - share)
    first, second = first / mass.clip(1e-12), second / mass.clip(1e-12)
    return (mean + first).clip(least, n - least), (second - first**2).clip(0, (n - 2 * least) ** 2)
