"""The parameters of the mixture, and learning them by expectation–maximisation.

What all channels have in common comes from an evaluation's histograms, and what sets a channel
apart from its sums. Both count independent pairs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Evaluation, Histograms
from gpucal._backends.mixture import (
    BINS,
    CENTRES,
    CHARGE_BINS,
    SIDEBAND,
    TAIL_VARIANCES,
    ChargeFactors,
    Mixture,
    bins_of,
    signal_densities,
)
from gpucal._backends.model import Curve, Links, raw_differences
from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector, clipped, rough_exp, rough_log, totals
from gpucal._solver.population import Population, fit_population
from gpucal._solver.problem import sums_by
from gpucal._solver.robust.background import fit_background, hat_sums

_FIRST_SHARES, _LEAST_SHARE = np.array([0.97, 0.02, 0.01]), 1e-4
# Each step takes this much from the tails, and their error too. They would otherwise stand in for
# channels' own widths.
_TAIL_DECAY = np.array([1.0, 0.98, 0.98])
_STEPS = 20
# In ln(likelihood).
_CLEARLY_LIKELIER = 10.0
_FIRST_ODDS, _MOST_BACKGROUND = 0.1, 0.98
_HITS_A_CHARGE_KNOT, _MOST_CHARGE_KNOTS = 300, 9
# In ln(variance). Faint hits that are over ten times as wide as the usual ones are background.
_WIDEST_BY_CHARGE = math.log(100)


class ByChannel(NamedTuple):
    """Each channel's logarithm of a quantity over its common value."""

    values: Vector
    population: Population = Population(0.0)

    def learnt(
        self, change: Vector, information: Vector, pace: Vector, most: float, credible: Vector
    ) -> tuple[ByChannel, float]:
        """A Newton step under the fitted prior: the new values less their mean, and that mean.

        ``change`` is what each channel's own pairs call for, beyond what all pairs do. The ``pace``
        is below one because its partners change too, and no step is longer than ``most``.
        """
        estimates, noise = self.values + change, 1 / information
        found = fit_population(estimates, noise, self.population)
        if self.population.error:  # or neighbours, which share their pairs, would overshoot
            found = found._replace(variance=(found.variance + self.population.variance) / 2)
        excess = np.minimum(found.excess(estimates, noise), 25.0) * credible
        # The lower end of what the data allow: channels are alike unless they evidently differ.
        firmness = (min(max(found.variance - found.error, 0.0), 4.0) + excess) * information
        step = (firmness * change - self.values) / (firmness / pace + 1)
        values, is_usual = self.values + clipped(step, -most, most), 1.0 * (excess <= 0)
        total, count = totals(values * is_usual, is_usual)
        mean = total / max(count, 1)
        return ByChannel(clipped(values - mean, -12.0, 12.0), found), mean


@dataclass(frozen=True)
class Noise:
    # Of a typical pair's core.
    variance: float
    least_variance: float
    odds: float
    background: Curve
    own_variance: ByChannel
    own_odds: ByChannel
    shares: Floats
    # The bins of charge, and the logarithm of their factors as a curve over the bins.
    charge_bins: Curve | None = None
    by_charge: Curve | None = None
    cross_talk: Links | None = None
    spike: Curve | None = None
    follows_s12: bool = False
    keeps_choices: bool = False

    @classmethod
    def first(cls, sample: PackedPairs, variance: float, least: float, zeros: Vector) -> Noise:
        """All channels alike, over a little background that is shaped like the whole sample."""
        variance, alike = max(variance, least), ByChannel(zeros)
        background = _density_of(
            raw_differences(sample), np.ones(len(sample)), math.sqrt(variance)
        )[0]
        noise = cls(variance, least, _FIRST_ODDS, background, alike, alike, _FIRST_SHARES)
        return replace(noise, follows_s12=sample.origin.has_whole_events)._with_charge_bins(sample)

    def with_likelier_background(self, sample: PackedPairs, strays: Floats) -> Noise:
        """In t1 − t2 or in Δ, whichever describes these pairs better, given their shares in it."""
        raw, delta = (
            _density_of(v, strays, self.width) for v in (raw_differences(sample), sample.delta)
        )
        present, other = (delta, raw) if self.follows_s12 else (raw, delta)
        if other[1] > present[1] - _CLEARLY_LIKELIER:
            return self
        return replace(self, background=other[0], follows_s12=not self.follows_s12)

    def _with_charge_bins(self, sample: PackedPairs) -> Noise:
        if not {"q1", "q2"} <= sample.columns.keys():
            return self
        charges = np.concatenate([sample.columns["q1"], sample.columns["q2"]]).astype(np.float64)
        charges = charges[np.isfinite(charges)]
        number = min(len(charges) // _HITS_A_CHARGE_KNOT, _MOST_CHARGE_KNOTS)
        places = 0.01 + 0.98 * (1 - np.cos(np.linspace(0, np.pi, number))) / 2
        if number < 2 or len(knots := np.unique(np.quantile(charges, places))) < 2:
            return self
        bins = np.rint(np.linspace(0, CHARGE_BINS - 1, len(knots)))
        return replace(self, charge_bins=Curve(knots, bins + 0.5), by_charge=Curve(bins, 0 * bins))

    @property
    def width(self) -> float:
        return math.sqrt(self.variance)

    def mixture(self, offset_variance: Vector) -> Mixture:
        by_charge = None
        if self.charge_bins and self.by_charge:
            factors = np.exp(self.by_charge.at(np.arange(CHARGE_BINS)))
            by_charge = ChargeFactors(self.charge_bins, factors)
        return Mixture(
            variance=self.variance / 2 * rough_exp(self.own_variance.values),
            offset_variance=offset_variance,
            odds=math.sqrt(self.odds) * rough_exp(self.own_odds.values),
            shares=self.shares,
            least_variance=self.least_variance,
            unit=self.variance,
            background=self.background.at(CENTRES * self.width),
            by_charge=by_charge,
            cross_talk=self.cross_talk,
            spike=self.spike,
            follows_s12=self.follows_s12,
            keeps_choices=self.keeps_choices,
            usual_odds=math.sqrt(self.odds),
        )

    @property
    def finest(self) -> float:
        """Of the background, in widths. It must not follow the ticks of a coarse clock."""
        return 2 * math.sqrt(self.least_variance / self.variance)

    def with_background(self, found: Histograms, strays: Floats, reach: float) -> Noise:
        """From strays that lie more than so many widths from the peak."""
        (knots, values), total = fit_background(
            strays, found.differences, self.finest, found.centres, reach
        )
        pairs = float(found.pairs.sum())
        odds = _odds(min(total, _MOST_BACKGROUND * pairs), pairs) / _odds(
            found.centres.sum(), pairs
        )
        background = Curve(knots * self.width, values / self.width)
        return replace(self, background=background, odds=self.odds * odds)

    def halved(self, found: Histograms) -> Noise:
        """Half as wide in all channels, with whatever lies beside that as background."""
        return replace(
            self.with_background(found, found.outer, SIDEBAND / 2),
            variance=max(self.variance / 4, self.least_variance),
            own_variance=ByChannel(0 * self.own_variance.values),
            shares=_FIRST_SHARES,
        )

    def with_peak(self, found: Histograms, *, with_tails: bool = False) -> Noise:
        """The common width. It at most halves, so that the offsets can follow."""
        used = found.signal > 1e-9 * found.pairs
        if not used.any():
            return self
        pairs, signal = found.pairs[used], found.signal[used]
        squares, left = found.squares[used] / signal, found.freedom.sum() / signal.sum()
        # Each bin's background is that which gives it the evaluation's share of signal.
        level = signal_densities(squares, self.shares).sum(axis=0) * np.maximum(
            pairs / signal - 1, 0
        )
        # A tail that died under a wider core could not grow again from nothing.
        factor, shares = 1.0, np.r_[self.shares[0], np.maximum(self.shares, _FIRST_SHARES)[1:]]
        for _ in range(_STEPS):
            parts = signal_densities(squares / factor, shares) / math.sqrt(factor)
            parts *= pairs / (parts.sum(axis=0) + level)
            counts, scatter = parts.sum(axis=1), (parts * squares).sum(axis=1) / TAIL_VARIANCES
            before, factor = factor, (scatter.sum() + 1e-9) / (max(left, 0.1) * counts.sum() + 1e-9)
            factor = max(factor, 0.25, self.least_variance / self.variance)
            # The tails would otherwise make up for a core that is still too narrow.
            if with_tails and factor < 1.1 * before:
                kept = counts * _TAIL_DECAY - np.sqrt(counts) * (_TAIL_DECAY < 1)
                shares = np.maximum(kept, _LEAST_SHARE * (counts.sum() + 1))
                # If the tails could outweigh the core, the width would mean nothing.
                shares[0] = max(shares[0], shares[1:].sum())
                shares /= shares.sum()
        return replace(self, variance=self.variance * factor, shares=shares)

    def with_charge_curve(self, found: Histograms) -> Noise:
        """Let the variance follow the charge, once it evidently does."""
        if (curve := self.by_charge) is None:
            return self
        seen, expected = (
            hat_sums(curve.knots, np.arange(BINS), sums)
            for sums in (found.charge_scatter, found.charge_freedom)
        )
        seen *= expected.sum() / (seen.sum() + 1e-300)
        # A hit's share of its pair's χ² has a variance below its mean.
        surprise = ((seen - expected) ** 2 / (expected + 1)).sum()
        if not curve.values.any() and surprise < len(expected) + 15:
            return self
        values = curve.values + 1.5 * np.log(np.clip((seen + 10) / (expected + 10), 0.5, 2))
        values -= np.average(values, weights=expected + 1)
        return replace(self, by_charge=Curve(curve.knots, values.clip(max=_WIDEST_BY_CHARGE)))

    def with_own_odds(self, sums: Evaluation, pairs: Vector, credible: Vector) -> Noise:
        """``pairs`` are each channel's."""
        found, expected = (
            (strays + 0.5) / (np.maximum(pairs - strays, 0.0) + 0.5)
            for strays in (sums.stray, sums.expected_stray)
        )
        strays = (sums.stray + sums.expected_stray) / 2
        information = (strays + 0.01) * np.maximum(1 - strays / pairs, 1e-3)
        seen, foreseen, total = totals(sums.stray, sums.expected_stray, pairs)
        pooled = _odds(seen + 1, total + 2) / _odds(foreseen + 1, total + 2)
        change = rough_log(found / expected) - math.log(pooled)
        own, mean = self.own_odds.learnt(change, information, 0.75, 3.0, credible)
        return replace(self, own_odds=own, odds=self.odds * math.exp(2 * mean))

    def with_own_variances(self, sums: Evaluation, credible: Vector, usual: float) -> Noise:
        """A typical hit has the ``usual`` share of the variance of its residual."""
        scatter, freedom, signal = totals(sums.scatter, sums.freedom, sums.signal)
        expected = sums.freedom * (scatter / (freedom + 1e-300))
        # A channel's variance shows in its pairs' as far as it has a share in that.
        share = (sums.freedom + 0.25) / (sums.signal * (2 * freedom / (signal + 1e-300)) + 0.5)
        leverage = sums.freedom * np.minimum(2 * usual * share, 1.0) + 1e-9
        # The root of a χ² is nearly Gaussian, and has a mean just below one (Fisher).
        ratio = (sums.scatter + leverage / (2 * expected + 1)) / (expected + 1e-9)
        pace = leverage / (expected + 1e-9)
        change = 2 * (np.sqrt(ratio) - 1) / pace
        own, mean = self.own_variance.learnt(change, leverage / 2, pace, 1.0, credible)
        variance = max(self.variance * math.exp(mean), self.least_variance)
        return replace(self, own_variance=own, variance=variance)


def _density_of(values: Floats, weights: Floats, width: float) -> tuple[Curve, float]:
    """A background shaped like these values, and their −ln(likelihood) under it."""
    bins = bins_of(values / width)
    pairs, strays = (sums_by(bins, each, BINS) for each in (np.ones(len(bins)), weights))
    density = fit_background(strays, pairs, 1.0)[0]
    cost = -float((strays * np.log(density.at(CENTRES))).sum())
    return Curve(density.knots * width, density.values / width), cost


def _odds(count: float, total: float) -> float:
    return float((count + 1e-300) / (max(total - count, 0) + 1e-9))
