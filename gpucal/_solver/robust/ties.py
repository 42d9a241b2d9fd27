"""Which channels the signal ties together, and moving those that sit on the wrong peak.

Small steps cannot take a channel, a board or the far end of a chain from one peak to another.
So channels are merged into ever larger parts, each with the neighbour that it shares most signal
with (Borůvka's algorithm). Where the pairs between two parts have a better peak than the one
that the fit is on, the smaller part moves there. Parts that no peak joins stay apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.graph import link_labels
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import link_keys, raw_differences, residuals
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.objective import Objective, State
from gpucal._solver.problem import Problem, sums_by
from gpucal._solver.robust.peaks import (
    Candidates,
    PeakPrior,
    Peaks,
    candidates_of,
    find_peaks,
    is_peak,
    surprise,
)

# A sample has about this many pairs for each part, and at least this many in all.
_PAIRS_A_CHANNEL, _SAMPLE_PAIRS = 8, 1 << 18
_MOST_SAMPLES = 5
# The gain in ln(likelihood) that decides between two peaks.
_CLEAR_GAIN = 3.0


class Ties(NamedTuple):
    # The lowest channel of each channel's part, and how far each channel should move.
    parts: Array
    shifts: Floats


def find_ties(
    objective: Objective,
    state: State,
    *,
    parts: Array,
    odds: float,
    doubtful: Array,
) -> Ties:
    """From these ``parts`` on. ``doubtful`` channels join only a part that can judge them."""
    problem, prior, gradient = objective.problem, state.prior, state.gradient
    assert prior
    assert gradient
    if problem.main_part(parts).all():
        return Ties(parts, np.zeros(problem.size))
    ties, unknowns = Ties(parts, np.zeros(problem.size)), np.asarray(state.unknowns)
    design, mixture, sharing = objective.design(state), state.host_mixture, state.sharing
    hierarchy = prior.hierarchy(objective.unit_variance(state), gradient.weight)
    own_parts = np.asarray(hierarchy.parts(objective.departure(state)[: problem.size])[0])
    for attempt in range(_MOST_SAMPLES):
        if problem.main_part(ties.parts).all():
            break
        sample = _without_cross_talk(_across(problem, ties.parts), mixture)
        candidates = candidates_of(
            sample,
            residuals(sample, design, unknowns),
            mixture,
            odds,
            objective.pair_counts(state, sample),
        )
        before = ties
        merger = _Merger(
            sample,
            candidates,
            own_parts,
            prior.layers[0].usual,
            sharing.credible_pairs / sharing.factor,
        )
        while merged := merger.merge(ties, doubtful, may_move=attempt > 0):
            ties = merged
        if attempt and ties is before:
            return merger.place_lone_channels(ties)
        doubtful = np.zeros(problem.size, bool)
    return ties


def _across(problem: Problem, parts: Array) -> PackedPairs:
    """A sample of the pairs between parts, with about as many of each part."""
    if (parts == np.arange(problem.size)).all():
        quota = max(_PAIRS_A_CHANNEL, _SAMPLE_PAIRS / problem.size)
        return problem.backend.sample(quota / problem.counts)
    crossing = np.bincount(parts, problem.backend.counts(parts), problem.size)
    quota = max(2 * _SAMPLE_PAIRS / (np.count_nonzero(crossing) or 1), _PAIRS_A_CHANNEL)
    return problem.backend.sample((quota / np.maximum(crossing, 1))[parts], parts)


def _without_cross_talk(sample: PackedPairs, mixture: Mixture) -> PackedPairs:
    if mixture.cross_talk is None or mixture.spike is None:
        return sample
    spike = mixture.spike.at(np.abs(raw_differences(sample)))
    is_in_spike = spike > 0.01 * mixture.spike.values[0]
    return sample.select(~(is_in_spike & (mixture.cross_talk.of(sample, absent=0.0) > 0)))


class _Borders(NamedTuple):
    """The pairs between two parts, seen from the smaller: it is late if they are positive."""

    smaller: Array
    larger: Array
    here: Peaks
    there: Peaks
    # In ln(probability): the gain by moving there, and the prior's price that it includes.
    gain: Floats
    price: Floats


class _Merger(NamedTuple):
    sample: PackedPairs
    candidates: Candidates
    offsets: Floats
    prior_variance: float
    # More than this, all in agreement, cannot come from one or two stray hits.
    credible_pairs: float

    def _borders(self, ties: Ties) -> _Borders:
        sample, parts = self.sample, ties.parts
        rows = np.flatnonzero(parts[sample.first] != parts[sample.second])
        first, second = sample.first[rows], sample.second[rows]
        keys, border = np.unique(link_keys(parts[first], parts[second]), return_inverse=True)
        lower, upper, sizes = keys >> 32, keys & 0xFFFFFFFF, np.bincount(parts)
        smaller = np.where(sizes[lower] < sizes[upper], lower, upper)
        moved = self.candidates.residual[rows] - ties.shifts[first] + ties.shifts[second]
        seen = np.where(parts[first] == smaller[border], moved, -moved)
        # Only a lone channel answers to the prior: a whole part has one cause for being late.
        variance = np.where(sizes[smaller] == 1, self.prior_variance, np.inf)
        prior = PeakPrior(self.offsets[smaller], variance)
        here, there = find_peaks(
            self.candidates.select(rows)._replace(residual=seen), border, prior
        )
        price = prior.cost(there.centre, slice(None))
        gain = there.evidence - here.evidence - price
        return _Borders(smaller, lower + upper - smaller, here, there, gain, price)

    def merge(self, ties: Ties, doubtful: Array, *, may_move: bool) -> Ties | None:
        """One level of merging, or None if no part can join another."""
        smaller, larger, here, there, gain, _ = self._borders(ties)
        size, ends = len(ties.parts), np.r_[smaller, larger]
        rival = is_peak(there) & (there.signal > self.credible_pairs) & (gain > -_CLEAR_GAIN)
        # One pair proves nothing, but it may join two parts that are each held by many.
        around = Peaks(*(sums_by(ends, np.tile(values, 2), size) for values in here))
        held = is_peak(around)
        sound = is_peak(here) | (held[smaller] & held[larger] & (here.signal > 0.5))
        sound &= ~rival & ~doubtful[smaller] & ~doubtful[larger]
        if len(rows := np.flatnonzero(sound)):
            strongest = _strongest(ends[np.tile(sound, 2)], np.tile(here.signal[rows], 2))
            best = rows[strongest % len(rows)]
            return Ties(link_labels(size, smaller[best], larger[best])[ties.parts], ties.shifts)

        rows = np.flatnonzero(rival & (gain > _CLEAR_GAIN))
        if not may_move or not len(rows):
            return None
        best = rows[_strongest(smaller[rows], gain[rows])]
        follows, shifts = np.arange(size), np.zeros(size)
        follows[smaller[best]], shifts[smaller[best]] = larger[best], there.centre[best]
        while (follows[follows] != follows).any():  # a part may follow one that moves itself
            shifts, follows = shifts + shifts[follows], follows[follows]
        labels = link_labels(size, smaller[best], larger[best])
        return Ties(labels[ties.parts], ties.shifts + shifts[ties.parts])

    def place_lone_channels(self, ties: Ties) -> Ties:
        """The prior leaves a lone channel few places to be in, so a weaker peak will do for it.

        It joins its neighbour if it has no rival place, and otherwise takes the likelier one.
        """
        smaller, larger, here, there, gain, price = self._borders(ties)
        size = len(ties.parts)
        is_lone = np.bincount(ties.parts)[smaller] == 1
        is_lone &= here.pairs > 0.8 * np.bincount(smaller, here.pairs, size)[smaller]
        has_rival = (there.signal > self.credible_pairs) & (gain > -_CLEAR_GAIN)
        clear_here, clear_there = (
            surprise(peak.near, peak.pairs, np.minimum(peak.by_chance, 0.95 * peak.pairs))
            for peak in (here, there)
        )
        joins = is_lone & ~has_rival & (clear_here > _CLEAR_GAIN)
        # A dip here is no reason to go to a ripple of the background far away.
        moves = is_lone & has_rival & (gain > 1) & (clear_there > price)
        return Ties(
            link_labels(size, smaller[joins], larger[joins])[ties.parts],
            ties.shifts + np.bincount(smaller, there.centre * moves, size),
        )


def _strongest(owners: Array, strengths: Floats) -> Array:
    """For each owner, the row of its greatest strength."""
    most = np.full(int(owners.max()) + 1, -np.inf)
    np.maximum.at(most, owners, strengths)
    rows = np.flatnonzero(strengths == most[owners])
    return rows[np.unique(owners[rows], return_index=True)[1]]
