"""Peaks over the background, in many small sets of pairs at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.model import TAIL_VARIANCES
from gpucal._base.types import Array, Floats
from gpucal._solver.sharing import Sharing

# A peak reaches this many standard deviations to either side.
_REACH = 2.0
# A peak's sidebands reach this many times as far as it does.
SIDEBANDS = 3
_LEAST_PAIRS = 2.5
# Background alone passes for a peak with a probability of about e to the minus this.
_SIGNIFICANCE = 5.0
_COST_OF_AN_OUTLIER = 8.0


class Candidates(NamedTuple):
    """Pairs that may belong to a peak."""

    residual: Floats
    # Under the fit, and for a peak elsewhere.
    variance: Floats
    search_variance: Floats
    # The background's density at each pair, and its odds.
    density: Floats
    odds: float
    shares: Floats

    def select(self, rows: Array) -> Candidates:
        return self._replace(
            residual=self.residual[rows],
            variance=self.variance[rows],
            search_variance=self.search_variance[rows],
            density=self.density[rows],
        )


class Peaks(NamedTuple):
    """One peak for each set."""

    centre: Floats
    # ln of the likelihood with this peak over that without.
    evidence: Floats
    # The pairs of the set; those that count as signal; those within reach of the centre; and
    # how many would be within reach if all were background.
    pairs: Floats
    signal: Floats
    near: Floats
    by_chance: Floats


class Leash(NamedTuple):
    """The prior on where each set's peak lies."""

    offset: Floats
    variance: Floats
    # Pairs that share hits overstate their evidence by this factor.
    sharing: float

    def cost(self, shift: Floats, sets: Array | slice) -> Floats:
        """Of a shift, in −ln(probability). Far out, all places are equally unlikely."""
        before, after = (
            np.minimum(offset**2 / (2 * self.variance[sets]), _COST_OF_AN_OUTLIER)
            for offset in (self.offset[sets], self.offset[sets] + shift)
        )
        return np.asarray(self.sharing * (after - before))


def find_peaks(
    candidates: Candidates, sets: Array, leash: Leash | None = None
) -> tuple[Peaks, Peaks]:
    """For each set, the peak at zero and the best one elsewhere. Sets count from zero."""
    counts = np.bincount(sets)
    here = _measure(candidates, candidates.variance, sets, np.zeros(len(counts)))
    # Only a set with enough pairs outside the first peak can have a second.
    rows = np.flatnonzero((counts - here.near > _LEAST_PAIRS)[sets] | _is_widened(candidates))
    rest, sets = candidates.select(rows), sets[rows]
    centres = _densest(rest, sets, len(counts), leash) if len(rows) else np.zeros(len(counts))
    there = _measure(rest, rest.search_variance, sets, centres)
    return here, there._replace(
        signal=there.signal * (centres != 0), near=there.near * (centres != 0)
    )


def _is_widened(candidates: Candidates) -> Array:
    return np.asarray(candidates.variance > 9 * candidates.search_variance)


def surprise(found: Array, total: Array, expected: Array) -> Floats:
    """ln of the binomial likelihood ratio for finding so many; zero unless more than expected."""
    found, total, expected = found + 1e-9, total + 2e-9, expected + 1e-9
    rest = (total - found) * np.log((total - found) / (total - expected))
    return np.asarray((found * np.log(found / expected) + rest) * (found > expected))


def is_peak(peaks: Peaks, sharing: Sharing) -> Array:
    """Whether most of a set's pairs agree, or more of them than background could fake."""
    pairs, near = np.maximum(peaks.pairs, 1), peaks.near
    # The fit puts a peak on one of the pairs, so that one proves nothing.
    odd = surprise(np.maximum(near - 1, 0), pairs, np.minimum(peaks.by_chance, 0.95 * pairs))
    significant = odd / sharing.factor > _SIGNIFICANCE + np.log(pairs)
    return np.asarray(
        (peaks.signal > sharing.credible_pairs) & (significant | (peaks.signal > 0.75 * pairs))
    )


def _measure(candidates: Candidates, variance: Floats, sets: Array, centres: Floats) -> Peaks:
    def sums(values: Array | None) -> Floats:
        return np.bincount(sets, values, len(centres)).astype(np.float64)

    z2 = (candidates.residual - centres[sets]) ** 2 / variance
    peak = sum(
        share * np.exp(-z2 / (2 * tail)) / np.sqrt(tail)
        for share, tail in zip(candidates.shares, TAIL_VARIANCES, strict=True)
    )
    contrast = peak / np.sqrt(2 * np.pi * variance) / (candidates.odds * candidates.density)
    near, pairs = z2 < _REACH**2, sums(None)
    chance = sums(near * candidates.density * 2 * _REACH * np.sqrt(variance))
    return Peaks(
        centre=centres,
        evidence=sums(np.log1p(contrast)),
        pairs=pairs,
        signal=sums(contrast / (1 + contrast)),
        near=sums(near),
        by_chance=pairs * chance / np.maximum(sums(near), 1),
    )


def _densest(candidates: Candidates, sets: Array, count: int, leash: Leash | None) -> Floats:
    """Where each set's residuals stand highest over the background, away from zero; or zero."""
    precision = np.bincount(sets, 1 / candidates.search_variance, count)
    width = np.sqrt(np.bincount(sets, minlength=count) / np.maximum(precision, 1e-300))
    order = np.lexsort((candidates.residual, sets))
    residual, sets = candidates.residual[order], sets[order]
    reach = _REACH * width[sets]
    # One axis for all sets, in units of the reach, with long gaps cut short to keep it precise.
    gaps = np.where(np.diff(sets) == 0, np.minimum(np.diff(residual) / reach[1:], 2), 2)
    place = np.concatenate([[0], np.cumsum(gaps)])
    low, high = np.searchsorted(place, place - 1), np.searchsorted(place, place + 1)

    def in_windows(values: Floats) -> Floats:
        running = np.concatenate([[0], np.cumsum(values)])
        return np.asarray(running[high] - running[low])

    height = np.log1p(1 / (2 * reach * candidates.odds * candidates.density[order]))
    centre = residual + (in_windows(place) / (high - low) - place) * reach
    score = in_windows(height) - (leash.cost(centre, sets) if leash else 0)
    score[np.abs(centre) < reach] = 0
    best = np.zeros(count)
    np.maximum.at(best, sets, score)
    rows = np.flatnonzero((score == best[sets]) & (score > 0))
    centres = np.zeros(count)
    centres[sets[rows]] = centre[rows]
    return centres
