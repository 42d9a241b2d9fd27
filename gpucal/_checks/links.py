"""Parts of a group that hardly anything sound ties to the rest."""

from __future__ import annotations

import numpy as np

from gpucal._backends.graph import link_labels
from gpucal._backends.model import link_keys
from gpucal._base.types import Array
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.sample import Sample
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._data.pairs import PackedPairs

# A part is more than a few stray channels if it holds this many pairs of a sample.
_LEAST_PAIRS = 30
# Pairs of each channel in a sample that holds a well-linked detector together.
_QUOTA = 6
# Pairs that a part's ties to the others are judged by.
_OUTWARD_PAIRS = 200
# With more than this many of them in the peak, the common sample is enough, and spares two passes.
_CLEAR_TIE = 15
# A link's pairs in the peak, less twice its others. Background with 30% of its pairs under the
# peak passes this once in a thousand times.
_CLEAR_LINK = 5


def weak_links(evidence: Evidence, blamed: Array) -> Finding | None:
    problem, loose = evidence.problem, np.zeros(evidence.size, bool)
    if evidence.separation:
        parts = _joined(evidence, evidence.separation.parts)
        loose = ~problem.main_part(parts) & (evidence.separation.signal >= THIN_PAIRS)
    loose |= _beyond_bridges(evidence) | _tied_by_map_alone(evidence)
    if not (loose := loose & ~blamed).any():
        return None
    return Finding(
        "weak_link",
        "hardly any pairs in the peak tie {channels} to the rest of their group, and those may be "
        "accidentals; use more pairs between the parts, or calibrate the parts apart",
        worst_first(loose, problem.counts),
        status="unlinked",
    )


def _tied_by_map_alone(evidence: Evidence) -> Array | bool:
    """Well-measured channels that share a unit with the rest of their group, but no pairs."""
    by_pairs, group = evidence.problem.group, evidence.outcome.references.group
    if evidence.settings.only or group.max() == by_pairs.max():
        return False
    is_main = evidence.problem.main_part(by_pairs, group)
    return np.asarray(~is_main & (evidence.fit.signal >= THIN_PAIRS))


def _in_peak(evidence: Evidence, some: Sample) -> Array:
    if evidence.separation:
        return some.signal > 0.5
    return np.abs(some.residual) * np.sqrt(some.given) < 3 * max(evidence.core, evidence.spread)


def _beyond_bridges(evidence: Evidence) -> Array | bool:
    """The channels that would come loose without a few doubtful pairs.

    The good pairs are dealt into several hands. One of them is likely to lack those few.
    """
    problem, some = evidence.problem, evidence.excerpt
    wanted = min(2 * _QUOTA * evidence.size, problem.census.pairs)
    if wanted < 4 * len(some) < 8 * wanted:
        some = evidence.whole_excerpt
    if 2 * len(some) < wanted:
        known = problem.connectivity
        if known and problem.counts[~known.linked].sum() < 0.01 * problem.counts.sum():
            return False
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
        if not hand and _is_tied_link_by_link(evidence, some, good):
            break
        parts = _joined(evidence, _into_large(parts, is_large, first, second))
        is_large = np.bincount(parts[first], minlength=evidence.size) >= _LEAST_PAIRS
        if (loose := ~problem.main_part(parts) & is_large[parts]).any():
            return np.asarray(loose)
    return False


def _into_large(parts: Array, is_large: Array, first: Array, second: Array) -> Array:
    """The small parts join a large one that these pairs lead to."""
    own, other = np.r_[first, second], np.r_[second, first]
    for _ in range(20):
        small = np.flatnonzero(~is_large[parts][own])
        own, other = own[small], other[small]
        if not (joins := is_large[parts][other]).any():
            break
        follows = np.arange(len(parts), dtype=parts.dtype)
        follows[parts[own[joins]]] = parts[other[joins]]
        parts = follows[parts]
    return parts


def _is_tied_link_by_link(evidence: Evidence, some: Sample, good: Array) -> bool:
    """Whether links that are clearly signal hold each group together, as on a healthy chain."""
    links = link_keys(some.first, some.second)
    (keys, signal), others = np.unique(links[good], return_counts=True), np.sort(links[~good])
    signal -= 2 * (np.searchsorted(others, keys, side="right") - np.searchsorted(others, keys))
    keys = keys[signal > _CLEAR_LINK]
    parts = link_labels(evidence.size, keys >> 32, keys & 0xFFFFFFFF)
    return bool(evidence.problem.main_part(parts).all())


def _joined(evidence: Evidence, parts: Array) -> Array:
    """A part joins its best neighbour, unless its outward pairs are very few or off the peak."""
    problem = evidence.problem
    if not problem.main_part(parts).all():
        parts = _joined_by(evidence, parts, problem.sample, _CLEAR_TIE)
    if problem.main_part(parts).all():
        return parts
    crossing = np.bincount(parts, problem.backend.counts(parts), evidence.size)
    chance = _OUTWARD_PAIRS / np.maximum(crossing, 1)
    some = problem.backend.sample(chance[parts], parts)
    return _joined_by(evidence, parts, some, min(2.5, float(np.median(evidence.fit.signal)) / 20))


def _joined_by(evidence: Evidence, parts: Array, pairs: PackedPairs, enough: float) -> Array:
    problem, size = evidence.problem, evidence.size
    rows = np.flatnonzero(parts.take(pairs.first) != parts.take(pairs.second))
    some = evidence.of(pairs.select(rows))
    ends, good, used = some.ends, _in_peak(evidence, some), some.cross_talk < 0.5
    while True:
        ends, good = ends.compress(used, axis=1), good[used]
        own, other, counted = parts[ends].ravel(), parts[ends[::-1]].ravel(), np.tile(good, 2)
        found, tried = np.bincount(own, counted, size), np.bincount(own, minlength=size)
        is_sound = (found > enough) & (found >= 0.6 * evidence.signal_share * tried)
        is_sound[parts[problem.main_part(parts)]] = False
        if not (moves := is_sound[own] & counted).any():
            return parts
        keys, votes = np.unique(
            own[moves].astype(np.int64) * size + other[moves], return_counts=True
        )
        keys = keys[np.argsort(-votes, kind="stable")]
        movers, best = np.unique(keys // size, return_index=True)
        parts = link_labels(size, movers, keys[best] % size)[parts]
        used = parts[ends[0]] != parts[ends[1]]


def cut_off_by(evidence: Evidence, doubted: Array) -> Finding | None:
    """Along a chain, a wrong constant shifts all those beyond it."""
    problem, parts = evidence.problem, np.arange(evidence.size, dtype=np.int32)
    if not doubted.any() or doubted.all():
        return None
    open_ends = ~doubted
    for wanted in _QUOTA, 10 * _QUOTA, 1000 * _QUOTA:
        # The sound channels of the main part need no more pairs.
        quota = min(wanted, max(1e6 / np.count_nonzero(open_ends), _QUOTA))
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
        "shared_doubt",
        "only channels in doubt tie {channels} to the rest of their group, so they share that "
        "doubt; mend those channels first",
        np.flatnonzero(open_ends),
    )
