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
from gpucal._backends.model import Design, Mixture, link_keys, raw_differences, residuals
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.problem import Problem
from gpucal._solver.robust.peaks import Candidates, Peaks, find_peaks, is_peak
from gpucal._solver.sharing import Sharing

# The first sample has about this many pairs for each channel, and the later ones for each part.
_PAIRS_A_CHANNEL, _PAIRS_A_PART, _LEAST_SAMPLE, _MOST_SAMPLE = 8, 3000, 1 << 18, 1 << 20
_MOST_SAMPLES = 5
# The gain in ln(likelihood) that decides between two peaks.
_CLEAR_GAIN = 3.0


class Ties(NamedTuple):
    # The lowest channel of each channel's part, and how far each channel should move.
    parts: Array
    shifts: Floats


def find_ties(
    problem: Problem,
    design: Design,
    unknowns: Floats,
    mixture: Mixture,
    *,
    odds: float,
    sharing: Sharing,
    doubtful: Array,
    may_move: bool,
) -> Ties:
    """``doubtful`` channels join a part only once it is large enough to judge them by."""
    ties = Ties(np.arange(problem.size, dtype=np.int32), np.zeros(problem.size))
    quota = max(_PAIRS_A_CHANNEL, _LEAST_SAMPLE / problem.size)
    sample = problem.backend.sample(quota / problem.counts)
    for attempt in range(_MOST_SAMPLES):
        candidates = candidates_of(sample, residuals(sample, design, unknowns), mixture, odds)
        before = ties
        while merged := _merge(
            sample, candidates, ties, sharing, doubtful, may_move and attempt > 0
        ):
            ties = merged
        parts = len(np.unique(ties.parts))
        if parts == problem.groups or (attempt and ties is before):
            break
        crossing = np.bincount(ties.parts, problem.backend.counts(ties.parts), problem.size)
        chance = min(_PAIRS_A_PART, max(_MOST_SAMPLE / parts, quota)) / np.maximum(crossing, 1)
        sample = problem.backend.sample(chance[ties.parts], ties.parts)
        doubtful = np.zeros(problem.size, bool)
    return ties


def candidates_of(
    sample: PackedPairs, residual: Floats, mixture: Mixture, odds: float
) -> Candidates:
    """With the common odds and no more than the common variance to search with, since a lost
    channel's own have grown to excuse its pairs."""
    apart = np.abs(raw_differences(sample))
    density = mixture.background.at(apart)
    if mixture.cross_talk is not None and mixture.spike is not None:
        density += mixture.cross_talk.of(sample, absent=0.0) * mixture.spike.at(apart) / odds
    own = mixture.pair_variances(sample)
    usual = mixture._replace(variance=np.minimum(mixture.variance, mixture.unit / 2))
    return Candidates(residual, own, usual.pair_variances(sample), density, odds, mixture.shares)


def _merge(
    sample: PackedPairs,
    candidates: Candidates,
    ties: Ties,
    sharing: Sharing,
    doubtful: Array,
    may_move: bool,
) -> Ties | None:
    """One level of merging, or None if no part can join another."""
    parts, size = ties.parts, len(ties.parts)
    rows = np.flatnonzero(parts[sample.first] != parts[sample.second])
    if not len(rows):
        return None
    first, second = sample.first[rows], sample.second[rows]
    keys, border = np.unique(link_keys(parts[first], parts[second]), return_inverse=True)
    lower, upper = keys >> 32, keys & 0xFFFFFFFF
    # Residuals are seen from the lower part: it is late if they are positive.
    moved = candidates.residual[rows] - ties.shifts[first] + ties.shifts[second]
    seen = np.where(parts[first] < parts[second], moved, -moved)
    here, there = find_peaks(candidates.select(rows)._replace(residual=seen), border)

    gain = (there.evidence - here.evidence) / sharing.factor
    rival = is_peak(there, sharing) & (gain > -_CLEAR_GAIN)
    # One pair proves nothing, but it may join two parts that are each held by many.
    around = Peaks(*(np.bincount(np.r_[lower, upper], np.tile(v, 2), size) for v in here))
    held = is_peak(around, sharing)
    sound = is_peak(here, sharing) | (held[lower] & held[upper] & (here.signal > 0.5))
    sound &= ~rival & ~doubtful[lower] & ~doubtful[upper]
    if sound.any():
        ends = np.r_[lower[sound], upper[sound]]
        best = _strongest(ends, np.tile(here.signal[sound], 2)) % np.count_nonzero(sound)
        labels = link_labels(size, lower[sound][best], upper[sound][best])
        return Ties(labels[parts], ties.shifts)

    better = rival & (gain > _CLEAR_GAIN)
    if not may_move or not better.any():
        return None
    lower, upper, shift = lower[better], upper[better], there.centre[better]
    sizes = np.bincount(parts, minlength=size)
    lower_moves = sizes[lower] < sizes[upper]
    mover, target = np.where(lower_moves, lower, upper), np.where(lower_moves, upper, lower)
    best = _strongest(mover, gain[better])
    follows, shifts = np.arange(size), np.zeros(size)
    follows[mover[best]] = target[best]
    shifts[mover[best]] = np.where(lower_moves, shift, -shift)[best]
    while (follows[follows] != follows).any():  # a part may follow one that moves itself
        shifts, follows = shifts + shifts[follows], follows[follows]
    labels = link_labels(size, mover[best], target[best])
    return Ties(labels[parts], ties.shifts + shifts[parts])


def _strongest(owners: Array, strengths: Floats) -> Array:
    """For each owner, the row of its greatest strength."""
    most = np.full(int(owners.max()) + 1, -np.inf)
    np.maximum.at(most, owners, strengths)
    rows = np.flatnonzero(strengths == most[owners])
    return rows[np.unique(owners[rows], return_index=True)[1]]
