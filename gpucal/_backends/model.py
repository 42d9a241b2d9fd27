"""What a fit asks a back end to compute, as plain data, and its meaning in NumPy.

A pair's predicted Δ is J·x, for a vector x of unknowns: first the offsets, then those of any
``Term``. Its residual is r = Δ − J·x. docs/model.md has the equations of ``Mixture``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs

# The signal is a sum of Gaussians with these multiples of a pair's variance: a core and its tails.
TAIL_VARIANCES = (1.0, 4.0, 16.0)
# Per typical width. A pair that is far beyond the tails is background, however rare that is.
_LEAST_BACKGROUND = 1e-20


class Curve(NamedTuple):
    """A function that is linear between rising knots and constant beyond them.

    At NaN, which stands for a missing charge, it has its first value.
    """

    knots: Floats
    values: Floats

    def at(self, x: Array) -> Floats:
        return np.asarray(np.interp(np.fmax(x, self.knots[0]), self.knots, self.values))


class Term(NamedTuple):
    """Unknowns that make a hit late, and by how much: a hit is late by slope · x[start + place].

    ``place`` and ``slope`` are curves over the hit's value in ``columns``. Without them the
    place is zero and the slope one. A place between two whole numbers mixes those two unknowns.
    """

    # The names of the first and the second hit's column.
    columns: tuple[str, str]
    # The first unknown: one for all hits, or an array with one for each channel.
    start: int | Array
    place: Curve | None = None
    slope: Curve | None = None


class Links(NamedTuple):
    """A value for each of some channel pairs. They are distinct and sorted, with first < second."""

    first: Array
    second: Array
    value: Array

    def of(self, pairs: PackedPairs, absent: float) -> Floats:
        """The value that belongs to each pair."""
        known, wanted = link_keys(self.first, self.second), link_keys(pairs.first, pairs.second)
        if not len(known):
            return np.full(len(wanted), absent)
        rows = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        return np.where(known[rows] == wanted, self.value[rows], absent)


def link_keys(first: Array, second: Array) -> Array:
    """One number for each channel pair, whichever of the two comes first."""
    lower, upper = np.minimum(first, second), np.maximum(first, second)
    return np.asarray(lower.astype(np.int64) << 32 | upper.astype(np.int64))


class Design(NamedTuple):
    """What is fitted, and to what."""

    terms: tuple[Term, ...] = ()
    # Fit t1 − t2 rather than Δ, because a term stands in for s12.
    replaces_s12: bool = False
    # Factors on the given weights of the pairs on these links.
    factors: Links | None = None
    # Take each run of this many rows for one event. With zero, the event column says, if any.
    event_rows: int = 0


class Mixture(NamedTuple):
    """Signal around the prediction, over background that lives in |t1 − t2|."""

    # For each channel: the variance of its hits, the variance of its fitted offset, and its
    # factor in a pair's odds of being background.
    variance: Floats
    blur: Floats
    odds: Floats
    # The share of the signal in each of TAIL_VARIANCES.
    shares: Floats
    # No pair's variance is taken to be less.
    least_variance: float
    # The variance of a pair of unit weight.
    unit: float
    # The density of background, over |t1 − t2|.
    background: Curve
    # A factor on a hit's variance, over q1 and q2.
    by_charge: Curve | None = None
    # The odds of cross-talk on some links, and its density over |t1 − t2|.
    cross_talk: Links | None = None
    spike: Curve | None = None

    def hit_variances(self, pairs: PackedPairs) -> tuple[Floats, Floats]:
        first, second = self.variance[pairs.first], self.variance[pairs.second]
        if self.by_charge is None:
            return first, second
        factors = [self.by_charge.at(pairs.columns[name]) for name in ("q1", "q2")]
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
    # −ln of the pair's likelihood.
    cost: Floats


def derivatives(pairs: PackedPairs, terms: tuple[Term, ...]) -> Iterator[tuple[Array, Floats]]:
    """The entries of J, each as every pair's unknown and the slope by it."""
    for hit, (channel, sign) in enumerate([(pairs.first, 1.0), (pairs.second, -1.0)]):
        signs = np.broadcast_to(sign, len(pairs))
        yield channel, signs
        for term in terms:
            values = pairs.columns[term.columns[hit]]
            start = term.start[channel] if isinstance(term.start, np.ndarray) else term.start
            slope = signs if term.slope is None else sign * term.slope.at(values)
            if term.place is None:
                yield np.broadcast_to(start, len(pairs)), slope
                continue
            place = term.place.at(values)
            below = np.minimum(place.astype(np.int64), math.ceil(term.place.values.max()) - 1)
            yield start + below, slope * (1 - (place - below))
            yield start + below + 1, slope * (place - below)


def raw_differences(pairs: PackedPairs) -> Floats:
    """t1 − t2."""
    return np.asarray(pairs.delta + pairs.columns.get("s12", 0.0))


def residuals(pairs: PackedPairs, design: Design, unknowns: Floats) -> Floats:
    left = raw_differences(pairs) if design.replaces_s12 else pairs.delta.copy()
    left -= unknowns[pairs.first] - unknowns[pairs.second]
    for unknown, slope in derivatives(pairs, design.terms):
        if unknown is not pairs.first and unknown is not pairs.second:
            left -= slope * unknowns[unknown]
    return left


def explain(pairs: PackedPairs, residual: Floats, mixture: Mixture) -> Explanation:
    first, second = mixture.hit_variances(pairs)
    variance = np.maximum(first + second, mixture.least_variance)
    tails = np.array(TAIL_VARIANCES)[:, None]
    # The floor spares exp its slow path for results that underflow.
    parts = np.exp(np.maximum(residual**2 / variance * (-0.5 / tails), -600))
    parts *= mixture.shares[:, None] / np.sqrt(2 * np.pi * tails)
    parts /= np.sqrt(variance)

    apart = np.abs(raw_differences(pairs))
    odds = mixture.odds[pairs.first] * mixture.odds[pairs.second]
    stray = np.maximum(odds * mixture.background.at(apart), _LEAST_BACKGROUND / mixture.unit**0.5)
    talk_odds = talk = np.zeros(len(pairs))
    if mixture.cross_talk is not None and mixture.spike is not None:
        talk_odds = mixture.cross_talk.of(pairs, absent=0.0)
        talk = talk_odds * mixture.spike.at(apart)
    total, all_odds = parts.sum(axis=0) + stray + talk, 1 + odds + talk_odds
    return Explanation(
        variance=variance,
        first_share=first / (first + second),
        parts=parts / total,
        stray=stray / total,
        cross_talk=talk / total,
        expected_stray=odds / all_odds,
        cost=-np.log(total / all_odds),
    )
