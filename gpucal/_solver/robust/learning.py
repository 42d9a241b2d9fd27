"""Learning the mixture by expectation–maximisation, with the offsets taken as given.

What all channels have in common comes from a sample of the pairs. What sets a channel apart
comes from its sums over all pairs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpucal._backends.base import Weighed
from gpucal._backends.model import (
    TAIL_VARIANCES,
    Curve,
    Explanation,
    Links,
    Mixture,
    explain,
    raw_differences,
)
from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.population import fit_population
from gpucal._solver.robust.background import BackgroundShape, Hats

_FIRST_SHARES = np.array([0.97, 0.02, 0.01])
_LEAST_SHARE = 1e-4
# Each step takes this much from the tails, so that they last only where the data need them.
_TAIL_DECAY = np.array([1.0, 0.95, 0.95])
_STEPS = 6
_HITS_A_CHARGE_KNOT, _MOST_CHARGE_KNOTS = 300, 9


@dataclass(frozen=True)
class Estimate:
    """The parameters of a ``Mixture``, each channel's as a logarithm over the common value."""

    # Of a typical pair's core.
    variance: float
    least_variance: float
    odds: float
    background: Curve
    own_variance: Floats
    own_odds: Floats
    blur: Floats
    shares: Floats
    by_charge: Curve | None = None
    cross_talk: Links | None = None
    spike: Curve | None = None

    @classmethod
    def first(cls, sample: PackedPairs, variance: float, least: float, odds: float) -> Estimate:
        """All channels alike, over background that is shaped like the whole sample."""
        apart, zeros = np.abs(raw_differences(sample)), np.zeros(len(sample.channels))
        variance = max(variance, least)
        shape = BackgroundShape(apart, len(apart), math.sqrt(variance), flat_centre=True)
        return cls(
            variance=variance,
            least_variance=least,
            odds=odds,
            background=shape.density(np.ones(len(apart))),
            own_variance=zeros,
            own_odds=zeros,
            blur=zeros,
            shares=_FIRST_SHARES,
        )

    @property
    def width(self) -> float:
        return math.sqrt(self.variance)

    @property
    def mixture(self) -> Mixture:
        return Mixture(
            variance=self.variance / 2 * np.exp(self.own_variance),
            blur=self.blur,
            odds=math.sqrt(self.odds) * np.exp(self.own_odds),
            shares=self.shares,
            least_variance=self.least_variance,
            unit=self.variance,
            background=self.background,
            by_charge=self.by_charge,
            cross_talk=self.cross_talk,
            spike=self.spike,
        )


def learn_common(
    estimate: Estimate, sample: PackedPairs, residual: Floats, *, hold_width: bool
) -> Estimate:
    """The width at most halves, so that the offsets can follow."""
    raw, narrowest = raw_differences(sample), max(estimate.variance / 4, estimate.least_variance)
    shape = None
    for _ in range(_STEPS):
        found, before = explain(sample, residual, estimate.mixture), estimate
        signal = found.parts.sum(axis=0)
        scatter, freedom = _scatter_and_freedom(estimate, sample, residual, found)
        if shape is None:
            expected = np.average(np.abs(raw - residual) < estimate.width, weights=signal + 1e-300)
            shape = BackgroundShape(np.abs(raw), found.stray.sum(), estimate.width, expected > 0.4)
        variance = estimate.variance * (scatter.sum() + 1e-9) / (freedom.sum() + 1e-9)
        shares = np.maximum(
            _TAIL_DECAY * found.parts.sum(axis=1), _LEAST_SHARE * (signal.sum() + 1)
        )
        odds = _odds(found.stray.sum(), len(raw)) / _odds(found.expected_stray.sum(), len(raw), 0)
        estimate = replace(
            estimate,
            variance=estimate.variance if hold_width else max(variance, narrowest),
            odds=estimate.odds * odds,
            background=shape.density(found.stray),
            shares=estimate.shares if hold_width else _mostly_core(shares),
        )
        if abs(estimate.variance / before.variance - 1) < 0.003 and abs(odds - 1) < 0.01:
            break
    if "q1" in sample.columns and "q2" in sample.columns:
        estimate = _with_charge_curve(estimate, sample, found.first_share, scatter, freedom)
    return estimate


def _mostly_core(shares: Floats) -> Floats:
    """If the tails could outweigh the core, the width would mean nothing."""
    shares = np.r_[max(shares[0], shares[1:].sum()), shares[1:]]
    return np.asarray(shares / shares.sum())


def _odds(count: float, total: int, extra: float = 0.5) -> float:
    return (count + extra + 1e-300) / (max(total - count, 0) + extra + 1e-9)


def _scatter_and_freedom(
    estimate: Estimate, sample: PackedPairs, residual: Floats, found: Explanation
) -> tuple[Floats, Floats]:
    """Each pair's χ², and what it should be on average. ``Weighed`` has the definitions."""
    precision = (found.parts / np.array(TAIL_VARIANCES)[:, None]).sum(axis=0) / found.variance
    blur = estimate.blur[sample.first] + estimate.blur[sample.second]
    return precision * residual**2, np.maximum(found.parts.sum(axis=0) - precision * blur, 0)


def _with_charge_curve(
    estimate: Estimate, sample: PackedPairs, first_share: Floats, scatter: Floats, freedom: Floats
) -> Estimate:
    """Let the variance follow the charge, once it evidently does."""
    charges = np.concatenate([sample.columns["q1"], sample.columns["q2"]]).astype(np.float64)
    known = np.isfinite(charges)
    number = min(int(known.sum()) // _HITS_A_CHARGE_KNOT, _MOST_CHARGE_KNOTS)
    if number < 2:
        return estimate
    curve = estimate.by_charge
    if curve is None:
        places = 0.01 + 0.98 * (1 - np.cos(np.linspace(0, np.pi, number))) / 2
        knots = np.unique(np.quantile(charges[known], places))
        if len(knots) < 2:
            return estimate
        curve = Curve(knots, np.ones(len(knots)))
    hats = Hats(curve.knots, np.where(known, charges, curve.knots[0]))
    share = np.concatenate([first_share, 1 - first_share])
    expected = hats.sums(share * np.tile(freedom, 2))
    found = hats.sums(share * np.tile(scatter, 2)) * freedom.sum() / (scatter.sum() + 1e-300)
    # A hit's share of its pair's χ² has a variance below its mean.
    surprise = ((found - expected) ** 2 / (expected + 1)).sum()
    if estimate.by_charge is None and surprise < len(expected) + 15:
        return estimate
    values = curve.values * np.clip((found + 10) / (expected + 10), 0.5, 2) ** 1.5
    values /= np.exp(np.average(np.log(values), weights=expected + 1))
    return replace(estimate, by_charge=Curve(curve.knots, values))


def learn_channels(estimate: Estimate, sums: Weighed, counts: Floats, sharing: float) -> Estimate:
    """One step of each channel's variance and odds, shrunk towards the common ones."""
    freedom = sums.freedom * sums.scatter.sum() / (sums.freedom.sum() + 1e-300)
    expected = sums.expected_stray * sums.stray.sum() / (sums.expected_stray.sum() + 1e-300)
    binomial = np.maximum(expected, sums.stray) * np.maximum(1 - sums.expected_stray / counts, 0.02)
    own_variance = _shrunk_step(
        estimate.own_variance,
        score=(sums.scatter - freedom) / (2 * sharing),
        information=sums.leverage / (2 * sharing),
        stiffness=np.maximum(freedom, sums.scatter) / (2 * sharing),
    )
    own_odds = _shrunk_step(
        estimate.own_odds,
        score=(sums.stray - expected) / sharing,
        information=binomial / sharing,
        stiffness=2 * binomial / sharing,
    )
    return replace(estimate, own_variance=own_variance, own_odds=own_odds)


def _shrunk_step(values: Floats, score: Floats, information: Floats, stiffness: Floats) -> Floats:
    """A Newton step under a fitted prior. ``stiffness`` allows for the partners' steps."""
    noise = 1 / (information + 1e-9)
    population = fit_population(values + score * noise, noise)
    # The lower end of what the data allow: channels are alike unless they evidently differ.
    spread = min(max(population.variance - population.doubt, 0.0), 4.0)
    allowed = spread + np.minimum(population.excess, 25)
    step = (allowed * score - values) / (allowed * stiffness + 1)
    return np.asarray(np.clip(values + np.clip(step, -1, 1), -12, 12))
