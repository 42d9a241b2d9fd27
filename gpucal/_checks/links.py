"""Parts of a group that hardly anything sound ties to the rest."""

from __future__ import annotations

import numpy as np

from gpucal._backends.graph import link_labels
from gpucal._backends.model import link_keys
from gpucal._base.types import Array
from gpucal._checks.evidence import Evidence, Sample
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.statuses import THIN_PAIRS

# A part is more than a few stray channels if it holds this many pairs of a sample.
_LEAST_PAIRS = 30
# Pairs of each channel in a sample that holds a well-linked detector together.
_QUOTA = 6


def weak_links(evidence: Evidence, blamed: Array) -> Finding | None:
    problem, loose = evidence.problem, np.zeros(evidence.size, bool)
    if evidence.separation:
        parts = evidence.separation.parts
        loose = ~problem.main_part(parts) & (evidence.separation.signal >= THIN_PAIRS)
    if (parts := _parts_without_bridges(evidence)) is not None:
        loose |= ~problem.main_part(parts)
    if not (loose := loose & ~blamed).any():
        return None
    return Finding(
        "weak_link",
        "hardly any pairs in the peak tie {channels} to the rest of their group, and those may be "
        "accidentals; use more pairs between the parts, or calibrate the parts apart",
        worst_first(loose, problem.counts),
        status="unlinked",
    )


def _in_peak(evidence: Evidence, some: Sample) -> Array:
    if evidence.separation:
        return some.signal > 0.5
    return np.abs(some.residual) * np.sqrt(some.given) < 3 * max(evidence.core, evidence.spread)


def _parts_without_bridges(evidence: Evidence) -> Array | None:
    """Labels, if some group falls apart without a few doubtful pairs.

    The good pairs are dealt into several hands. One of them is likely to lack those few.
    """
    problem, some = evidence.problem, evidence.excerpt
    wanted = min(2 * _QUOTA * evidence.size, problem.census.pairs)
    if 2 * len(some) < wanted:
        exposed = problem.counts[problem.exposure > 0].sum() / problem.counts.sum()
        if problem.gap is not None and exposed < 0.01:  # the solver has seen it to be well linked
            return None
        some = evidence.sample(np.ones(evidence.size, bool), 4 * _QUOTA)
    good = _in_peak(evidence, some)
    first, second = some.first[good], some.second[good]
    hands = int(2 * len(first) / evidence.size / _QUOTA)
    for hand in range(min(max(hands, 2), 4)):
        # No more than is needed, since a smaller hand is quicker and lacks more.
        rows = slice(hand, None, max(min(hands, len(first) // 4000 + 4), 2))
        parts = link_labels(evidence.size, first[rows], second[rows])
        is_large = np.bincount(parts[first], minlength=evidence.size) >= _LEAST_PAIRS
        if np.bincount(problem.group[is_large], minlength=1).max() < 2:
            continue
        for _ in range(20):  # the small parts join a large neighbour
            a, b = parts[np.r_[first, second]], parts[np.r_[second, first]]
            if not (joins := ~is_large[a] & is_large[b]).any():
                break
            follows = np.arange(evidence.size, dtype=parts.dtype)
            follows[a[joins]] = b[joins]
            parts = follows[parts]
        parts = _joined(evidence, parts, is_large)
        if len(np.unique(parts)) > problem.groups:
            return parts
    return None


def _joined(evidence: Evidence, parts: Array, is_large: Array) -> Array:
    """Only large parts whose common pairs are very few, or mostly off the peak, stay apart."""
    problem = evidence.problem
    crossing = np.bincount(parts, problem.backend.counts(parts), evidence.size)
    chance = 200 / np.maximum(crossing, 1)
    some = Sample(problem.backend.sample(chance[parts], parts), evidence.fit)
    keys, border = np.unique(link_keys(parts[some.first], parts[some.second]), return_inverse=True)
    good, pairs = np.bincount(border, _in_peak(evidence, some)), np.bincount(border)
    lower, upper = keys >> 32, keys & 0xFFFFFFFF
    enough = min(2.5, float(np.median(evidence.fit.signal)) / 20)
    is_weak = (good < enough) | ((good < evidence.signal_share * pairs / 2) & (good < THIN_PAIRS))
    sound = ~(is_weak & is_large[lower] & is_large[upper])
    return (
        link_labels(evidence.size, lower, upper)[parts]
        if sound.all()
        else link_labels(evidence.size, lower[sound], upper[sound])[parts]
    )


def cut_off_by(evidence: Evidence, doubted: Array) -> Finding | None:
    """Along a chain, a wrong constant shifts all those beyond it."""
    problem, parts = evidence.problem, np.arange(evidence.size, dtype=np.int32)
    if not doubted.any() or doubted.all():
        return None
    open_ends = ~doubted
    for quota in _QUOTA, 10 * _QUOTA, 1000 * _QUOTA:
        # The sound channels of the main part need no more pairs.
        quota = min(quota, max(1e6 / np.count_nonzero(open_ends), _QUOTA))
        pairs = problem.backend.sample(open_ends * quota / problem.counts, parts)
        sound = ~(doubted[pairs.first] | doubted[pairs.second])
        ends = parts[pairs.first[sound]], parts[pairs.second[sound]]
        parts = link_labels(evidence.size, *ends)[parts]
        # A doubted channel must not be the main part of a group that falls into single ones.
        open_ends = ~problem.main_part(parts) & ~doubted
        if not open_ends.any():
            return None
    if not (open_ends := open_ends & (evidence.fit.signal >= THIN_PAIRS)).any():
        return None
    return Finding(
        "weak_link",
        "only channels in doubt tie {channels} to the rest of their group, so they share that "
        "doubt; mend those channels first",
        np.flatnonzero(open_ends),
    )
