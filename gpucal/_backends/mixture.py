"""The likelihood of a robust fit as plain data, and its meaning in NumPy. See docs/model.md."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Curve, Links, raw_differences
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector

# The signal is a sum of Gaussians with these multiples of a pair's variance: a core and its tails.
TAIL_VARIANCES = (1.0, 4.0, 16.0)
# The sidebands begin this many typical widths from the peak's centre.
SIDEBAND = 2.5
# Per typical width. A pair that is far beyond the tails is background, however rare that is.
LEAST_BACKGROUND = 1e-20
# Histograms have sixteen bins to each doubling of 1 + |x|. The last takes all that lies beyond.
BINS, CHARGE_BINS = 768, 64
EDGES = np.ldexp(1 + np.arange(BINS + 1) % 16 / 16, np.arange(BINS + 1) // 16) - 1
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2


def bins_of(values: Array) -> Array:
    single = 1 + np.abs(values).clip(max=EDGES[-1]).astype(np.float32)
    return np.asarray(np.minimum((single.view(np.int32) >> 19) - (127 << 4), BINS - 1))


class ChargeFactors(NamedTuple):
    """A factor on a hit's variance for each bin of charge, and a curve from charge to bin."""

    bins: Curve
    factors: Floats

    def bins_of(self, charges: Array) -> Array:
        return np.asarray(self.bins.at(charges).astype(np.float32).astype(np.intp))


class Mixture(NamedTuple):
    """Signal around the prediction, over background that lives in |t1 − t2|."""

    # For each channel: the variance of its hits, the variance of its fitted offset, and its
    # factor in a pair's odds of being background.
    variance: Vector
    offset_variance: Vector
    odds: Vector
    # The share of the signal in each of TAIL_VARIANCES.
    shares: Floats
    # No pair's variance is taken to be less.
    least_variance: float
    # The variance of a typical pair, which has unit weight.
    unit: float
    # The density of background in each bin of |t1 − t2| / width.
    background: Floats
    by_charge: ChargeFactors | None = None
    # The odds of cross-talk on some links, and its density over |t1 − t2|.
    cross_talk: Links | None = None
    spike: Curve | None = None
    # Whether the background lives in |Δ| instead, as when pairs were cut around their s12.
    follows_s12: bool = False
    # A typical channel's factor. In a whole event it stands in for the partner's.
    usual_odds: float = 1.0
    # Whether the hits of whole events keep the last evaluation's ``Choices``.
    keeps_choices: bool = False

    @property
    def width(self) -> float:
        return math.sqrt(self.unit)

    def on_host(self) -> Mixture:
        """As the functions below need it."""
        return self._replace(
            variance=np.asarray(self.variance),
            offset_variance=np.asarray(self.offset_variance),
            odds=np.asarray(self.odds),
        )

    def differences(self, pairs: PackedPairs) -> Floats:
        """In widths, what the background is a function of."""
        return (pairs.delta if self.follows_s12 else raw_differences(pairs)) * (1 / self.width)

    def density(self, pairs: PackedPairs) -> Floats:
        return np.asarray(self.background[bins_of(self.differences(pairs))])

    def hit_variances(self, pairs: PackedPairs) -> tuple[Floats, Floats]:
        first, second = self.variance[pairs.first], self.variance[pairs.second]
        if (by_charge := self.by_charge) is None:
            return first, second
        factors = [by_charge.factors[by_charge.bins_of(pairs.columns[q])] for q in ("q1", "q2")]
        return first * factors[0], second * factors[1]

    def narrowed(self) -> Mixture:
        """With no channel wider than the typical one."""
        return self._replace(variance=np.minimum(self.variance, self.unit / 2))

    def pair_variances(self, pairs: PackedPairs) -> Floats:
        return np.maximum(np.add(*self.hit_variances(pairs)), self.least_variance)


class Explanation(NamedTuple):
    """What a ``Mixture`` makes of each pair."""

    variance: Floats
    # The first hit's share of the variance.
    first_share: Floats
    # The probability of each part of the signal, as rows; of background; and of cross-talk.
    parts: Floats
    stray: Floats
    cross_talk: Floats
    # The probability of background before the pair's times are known.
    expected_stray: Floats
    # −ln of the pair's likelihood, as a density per typical width.
    cost: Floats


def signal_densities(squared_pulls: Floats, shares: Floats) -> Floats:
    """Per unit of pull, with a row for each part of the signal."""
    tails = np.array(TAIL_VARIANCES)[:, None]
    # The floor spares exp its slow path for results that underflow.
    parts = np.exp(np.maximum(squared_pulls * (-0.5 / tails), -600))
    return np.asarray(parts * (shares[:, None] / np.sqrt(2 * np.pi * tails)))


def explain(pairs: PackedPairs, residual: Floats, mixture: Mixture) -> Explanation:
    first, second = mixture.hit_variances(pairs)
    variance = np.maximum(first + second, mixture.least_variance)
    parts = signal_densities(residual**2 / variance, mixture.shares) / np.sqrt(variance)

    odds = mixture.odds[pairs.first] * mixture.odds[pairs.second]
    stray = np.maximum(odds * mixture.density(pairs), LEAST_BACKGROUND / mixture.width)
    talk_odds = talk = np.zeros(len(pairs))
    if mixture.cross_talk is not None and mixture.spike is not None:
        talk_odds = mixture.cross_talk.of(pairs, absent=0.0)
        talk = talk_odds * mixture.spike.at(np.abs(raw_differences(pairs)))
    total, all_odds = parts.sum(axis=0) + stray + talk, 1 + odds + talk_odds
    return Explanation(
        variance=variance,
        first_share=first / (first + second),
        parts=parts / total,
        stray=stray / total,
        cross_talk=talk / total,
        expected_stray=odds / all_odds,
        cost=-np.log(total / all_odds * mixture.width),
    )
