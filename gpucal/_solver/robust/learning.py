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
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.population import fit_population
from gpucal._solver.robust.background import SIDEBAND, BackgroundShape, Hats
from gpucal._solver.sharing import Sharing

_FIRST_SHARES = np.array([0.97, 0.02, 0.01])
_LEAST_SHARE = 1e-4
# Each step takes this much from the tails, so that they last only where the data need them.
_TAIL_DECAY = np.array([1.0, 0.95, 0.95])
_STEPS = 6
_MOST_BACKGROUND = 0.98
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
        shape = BackgroundShape(apart, len(apart), math.sqrt(variance))
        return cls(
            variance=variance,
            least_variance=least,
            odds=odds,
            background=shape.density(np.ones(len(apart)))[0],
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
        widths = np.sqrt(found.variance)
        if shape is None:
            shape = BackgroundShape(np.abs(raw), found.stray.sum(), estimate.width)
            view = shape.view(raw - residual, widths, found.expected_stray)
        background, strays = shape.density(
            found.stray * (np.abs(residual) > SIDEBAND * widths), view
        )
        variance = estimate.variance * (scatter.sum() + 1e-9) / (freedom.sum() + 1e-9)
        shares = np.maximum(
            _TAIL_DECAY * found.parts.sum(axis=1), _LEAST_SHARE * (signal.sum() + 1)
        )
        strays = min(strays, _MOST_BACKGROUND * len(raw))
        odds = _odds(strays, len(raw)) / _odds(found.expected_stray.sum(), len(raw))
        # The tails would otherwise make up for a core that is still too narrow, and hold it there.
        is_steady = not hold_width and variance < 1.1 * estimate.variance
        estimate = replace(
            estimate,
            variance=estimate.variance if hold_width else max(variance, narrowest),
            odds=estimate.odds * odds,
            background=background,
            shares=_mostly_core(shares) if is_steady else estimate.shares,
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


def _odds(count: float, total: int) -> float:
    return (count + 1e-300) / (total - count + 1e-9)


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


def learn_odds(estimate: Estimate, sums: Weighed, counts: Array, sharing: Sharing) -> Estimate:
    """One step of each channel's odds, shrunk towards the common ones."""
    found, expected = (
        np.log((strays + 0.5) / (np.maximum(counts - strays, 0) + 0.5))
        for strays in (sums.stray, sums.expected_stray)
    )
    strays = (sums.stray + sums.expected_stray) / 2
    information = (strays + 0.01) * np.maximum(1 - strays / counts, 1e-3) / sharing.factor
    # What most channels call for is the common odds' business, and is theirs to correct.
    change = found - expected - np.median(found - expected)
    own, common = _shrunk_step(
        estimate.own_odds,
        change,
        information,
        pace=0.75,
        most=3.0,
        credible=_credible(counts, sharing),
    )
    return replace(estimate, own_odds=own, odds=estimate.odds * math.exp(2 * common))


def learn_variances(estimate: Estimate, sums: Weighed, sharing: Sharing) -> Estimate:
    """One step of each channel's variance, likewise."""
    freedom = sums.freedom * sums.scatter.sum() / (sums.freedom.sum() + 1e-300)
    leverage = sums.leverage + 1e-9
    own, common = _shrunk_step(
        estimate.own_variance,
        (sums.scatter - freedom) / leverage,
        leverage / (2 * sharing.factor),
        pace=leverage / (np.maximum(freedom, sums.scatter) + 1e-9),
        most=1.0,
        credible=_credible(sums.signal, sharing),
    )
    variance = max(estimate.variance * math.exp(common), estimate.least_variance)
    return replace(estimate, own_variance=own, variance=variance)


def _credible(pairs: Array, sharing: Sharing) -> Array:
    """Which channels have enough pairs to be believed if they are far from the others."""
    return np.asarray(pairs > 4 * sharing.credible_pairs)


def _shrunk_step(
    values: Floats,
    change: Floats,
    information: Floats,
    *,
    pace: Floats | float,
    most: float,
    credible: Array,
) -> tuple[Floats, float]:
    """A Newton step under a fitted prior: the new values less their median, and that median.

    ``change`` is what each channel's own pairs call for. The ``pace`` is below one because its
    partners change too.
    """
    population = fit_population(values + change, 1 / information)
    # The lower end of what the data allow: channels are alike unless they evidently differ.
    spread = min(max(population.variance - population.doubt, 0.0), 4.0)
    firmness = (spread + np.minimum(population.excess, 25) * credible) * information
    step = (firmness * change - values) / (firmness / pace + 1)
    values = np.clip(values + np.clip(step, -most, most), -12, 12)
    median = float(np.median(values))
    return values - median, median
