"""Peaks over the background, in many small sets of pairs at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.mixture import Mixture, signal_densities
from gpucal._backends.model import raw_differences
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.problem import sums_by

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
    # What each counts for. One that shares no hit counts fully.
    weight: Floats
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
            weight=self.weight[rows],
            variance=self.variance[rows],
            search_variance=self.search_variance[rows],
            density=self.density[rows],
        )


def candidates_of(
    sample: PackedPairs,
    residual: Floats,
    mixture: Mixture,
    odds: float,
    weight: Floats | float = 1.0,
) -> Candidates:
    """With the common odds and no more than the common variance to search with, since a lost
    channel's own have grown to excuse its pairs."""
    apart = np.abs(raw_differences(sample))
    density = mixture.density(sample)
    if mixture.cross_talk is not None and mixture.spike is not None:
        density += mixture.cross_talk.of(sample, absent=0.0) * mixture.spike.at(apart) / odds
    own, usual = mixture.pair_variances(sample), mixture.narrowed().pair_variances(sample)
    return Candidates(
        residual, weight * np.ones(len(sample)), own, usual, density, odds, mixture.shares
    )


class Peaks(NamedTuple):
    """One peak for each set."""

    centre: Floats
    # ln of the likelihood with this peak over that without.
    evidence: Floats
    # The pairs of the set; those that count as signal; those within reach of the centre; and
    # how many would be within reach if all were background.
    pairs: Array
    signal: Floats
    near: Floats
    by_chance: Floats


class PeakPrior(NamedTuple):
    """The prior on where each set's peak lies."""

    offset: Floats
    variance: Floats

    def cost(self, shift: Floats, sets: Array | slice) -> Floats:
        """Of a shift, in −ln(probability). Far out, all places are equally unlikely."""
        before, after = (
            np.minimum(offset**2 / (2 * self.variance[sets]), _COST_OF_AN_OUTLIER)
            for offset in (self.offset[sets], self.offset[sets] + shift)
        )
        return np.asarray(after - before)


def find_peaks(
    candidates: Candidates, sets: Array, prior: PeakPrior | None = None
) -> tuple[Peaks, Peaks]:
    """For each set, the peak at zero and the best one elsewhere. Sets count from zero."""
    counts, zeros = sums_by(sets, candidates.weight), np.zeros(int(sets.max(initial=-1)) + 1)
    near, chance, _ = _count(candidates, candidates.search_variance, sets, zeros, counts)
    # Only a set with enough pairs outside the first peak can have a second.
    rows = np.flatnonzero((counts - near > _LEAST_PAIRS)[sets])
    rest, rest_sets = candidates.select(rows), sets[rows]
    odds = np.maximum(candidates.odds, (counts - near) / (near + 1))
    centres = _densest(rest, rest_sets, odds, prior) if len(rows) else zeros
    # A set with more background than is usual has odds of its own, the same for both peaks.
    *counted_there, excess_there = _count(rest, rest.search_variance, rest_sets, centres, counts)
    *counted_here, excess_here = _count(candidates, candidates.variance, sets, zeros, counts)
    signal = np.max(
        [near - chance, np.subtract(*counted_there), np.subtract(*counted_here)], axis=0
    )
    odds = np.maximum(candidates.odds, 0.8 * counts / (np.maximum(signal, 0) + 1) - 1)
    evidence, signal = _weigh(candidates, candidates.variance, sets, zeros, odds * excess_here)
    here = Peaks(zeros, evidence, counts, signal, *counted_here)
    evidence, signal = _weigh(rest, rest.search_variance, rest_sets, centres, odds * excess_there)
    return here, Peaks(centres, evidence, counts, signal * (centres != 0), *counted_there)


def surprise(found: Array, total: Array, expected: Array) -> Floats:
    """ln of the binomial likelihood ratio for finding so many; zero unless more than expected."""
    found, total, expected = found + 1e-9, total + 2e-9, expected + 1e-9
    rest = (total - found) * np.log((total - found) / (total - expected))
    return np.asarray((found * np.log(found / expected) + rest) * (found > expected))


def is_peak(peaks: Peaks) -> Array:
    """Whether most of a set's pairs agree, or more of them than background could fake."""
    pairs, near = np.maximum(peaks.pairs, 1), peaks.near
    # The fit puts a peak on one of the pairs, so that one proves nothing.
    odd = surprise(np.maximum(near - 1, 0), pairs, np.minimum(peaks.by_chance, 0.95 * pairs))
    significant = odd > _SIGNIFICANCE + np.log(pairs)
    return np.asarray((peaks.signal > _LEAST_PAIRS) & (significant | (peaks.signal > 0.75 * pairs)))


def _count(
    candidates: Candidates, variance: Floats, sets: Array, centres: Floats, pairs: Array
) -> tuple[Floats, Floats, Floats]:
    """``near``; ``by_chance``, from the background or from the sidebands if they are higher; and
    the factor by which they are."""
    reach, size = _REACH * np.sqrt(variance), len(centres)
    distance = (candidates.residual - centres[sets]) / reach
    # The two sidebands and the peak are equally wide.
    band = np.clip((distance + 5) // 2, 0, 4).astype(np.intp)
    _, below, near, above, _ = (
        sums_by(5 * sets + band, candidates.weight, 5 * size).reshape(-1, 5).T
    )
    chance = sums_by(sets, (band == 2) * candidates.weight * candidates.density * 2 * reach, size)
    chance *= pairs / (near + 1e-9)
    local = _local_background(below, above)
    excess = np.maximum(local / np.maximum(chance, 1.0), 1)
    return near, np.maximum(chance, np.maximum(local, (below + above) / 2)), excess


def _local_background(below: Array, above: Array) -> Floats:
    """What the higher sideband surely holds. One set's background need not have the common shape,
    and the other sideband may lie beyond the window."""
    higher = np.maximum(np.maximum(below, above), 0)
    return np.asarray(higher - np.sqrt(higher))


def _weigh(
    candidates: Candidates, variance: Floats, sets: Array, centres: Floats, odds: Floats
) -> tuple[Floats, Floats]:
    """``evidence`` and ``signal``."""
    z2 = (candidates.residual - centres[sets]) ** 2 / variance
    peak = signal_densities(z2, candidates.shares).sum(axis=0) / np.sqrt(variance)
    contrast = peak / (odds[sets] * candidates.density)
    evidence, signal = np.log1p(contrast), contrast / (1 + contrast)
    return sums_by(sets, candidates.weight * evidence, len(odds)), sums_by(
        sets, candidates.weight * signal, len(odds)
    )


def _densest(candidates: Candidates, sets: Array, odds: Floats, prior: PeakPrior | None) -> Floats:
    """Where each set's residuals stand highest over the background, away from zero; or zero."""
    count = len(odds)
    precision = np.bincount(sets, 1 / candidates.search_variance, count)
    width = np.sqrt(np.bincount(sets, minlength=count) / np.maximum(precision, 1e-300))
    order = np.lexsort((candidates.residual, sets))
    residual, sets = candidates.residual[order], sets[order]
    reach = _REACH * width[sets]
    # One axis for all sets, in units of the reach, with long gaps cut short to keep it precise.
    gaps = np.diff(residual) / reach[1:]
    place = np.r_[0, np.cumsum(np.where(np.diff(sets) == 0, np.minimum(gaps, 4), 4))]
    lowest, low, high, highest = (np.searchsorted(place, place + n) for n in (-3, -1, 1, 3))

    weight = candidates.weight[order]

    def in_windows(values: Floats | float, low: Array = low, high: Array = high) -> Floats:
        running = np.concatenate([[0], np.cumsum(weight * values)])
        return np.asarray(running[high] - running[low])

    share = 2 * reach * candidates.density[order]
    local = _local_background(in_windows(1, lowest, low), in_windows(1, high, highest))
    excess = np.maximum(local / np.maximum(share * sums_by(sets, weight)[sets], 1.0), 1)
    height = np.log1p(1 / (share * odds[sets] * excess))
    centre = (
        residual + (in_windows(place) / np.maximum(in_windows(1), 1e-9) - place).clip(-1, 1) * reach
    )
    score = in_windows(height) - (prior.cost(centre, sets) if prior else 0)
    score[np.abs(centre) < reach] = 0
    best = np.zeros(count)
    np.maximum.at(best, sets, score)
    rows = np.flatnonzero((score == best[sets]) & (score > 0))
    centres = np.zeros(count)
    centres[sets[rows]] = centre[rows]
    return centres
