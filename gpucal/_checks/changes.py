"""Offsets that change along the rows: drift, jumps, and boards that differ between files.

The fit's sums over slices of the rows show cheaply whether anything may have changed. Only then
is a sample solved slice by slice, to name the channels that moved and not their partners.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Sums
from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence, Sample
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.shifts import Graph, against_majority

# A change matters from this share of a pair's resolution.
_MATTERS = 0.35
# χ² beyond what the luckiest of all channels and slices reaches: to look closer, and to report.
_SCREEN, _CLEAR = 2.0, 14.0
# χ² that puts a channel among those looked at, and among those named, once there is a change.
_CANDIDATE, _NAMED = 6.0, 18.0
_SAMPLE_PAIRS, _LEAST_QUOTA = 400_000, 80
# In a larger detector, channels that show nothing are taken to stand still.
_MOST_FREE = 4000
_PROBES = 4
# On either side of a change. Fewer may be accidentals that agree by chance.
_LEAST_PAIRS = 6


class Change(NamedTuple):
    """For each channel, its most significant difference between some slices and the rest."""

    chi_square: Floats
    size: Floats
    # On the side that has fewer, roughly.
    pairs: Floats
    # Those slices: from the first up to, but not including, the second.
    start: Array
    stop: Array


def changing_offsets(evidence: Evidence) -> Finding | None:
    sums, cuts = evidence.fit.sums, evidence.problem.cuts
    if not cuts or (evidence.spread < NEGLIGIBLE and not evidence.separation):
        return None
    luckiest = 2 * math.log(2 * len(cuts) * evidence.size)
    variance = np.maximum(evidence.variances, max(evidence.fit.variance, 1e-300)) * evidence.sharing
    surprise = _scatter_of_slices(sums, variance, least=_MATTERS / 6 * evidence.core)
    if evidence.separation:
        surprise = np.maximum(surprise, _lost_signal(evidence))
    if surprise.max() < luckiest + _SCREEN and not _signal_share_varies(evidence):
        return None

    free = np.full(evidence.size, evidence.size <= _MOST_FREE) | (surprise > _CANDIDATE)
    quota = max(_SAMPLE_PAIRS / max(np.count_nonzero(free), 1), _LEAST_QUOTA)
    if not len(some := evidence.sample(free, quota)):
        return None
    change = _solved_change(evidence, some, free)
    chi_square = change.chi_square * (change.size > _MATTERS * evidence.core)
    is_clear = (chi_square > luckiest + _CLEAR) & (change.pairs > _LEAST_PAIRS)
    if not is_clear.any():
        return None
    # Once some change is certain, less evidence will do for others of its size.
    is_like = (chi_square > _NAMED) & (change.size > np.median(change.size[is_clear]) / 2)
    rows = worst_first(is_clear | is_like, change.size)
    clearest = int((chi_square * is_clear).argmax())
    return Finding(
        "offsets_change",
        f"the offsets of {{channels}} change against the others, the worst by at least "
        f"{evidence.amount(change.size[rows[0]])}, most clearly "
        f"{_where(evidence, change.start[clearest], change.stop[clearest])}. A drift or a jump "
        "widens the peak or makes a second peak, and no one constant is right; calibrate the "
        "parts of the run apart",
        rows,
    )


def _scatter_of_slices(sums: Sums, variance: Floats, least: float) -> Floats:
    """How unlike each channel's mean residuals are, if their RMS is at least so large.

    The χ² is converted to one degree of freedom (Wilson and Hilferty).
    """
    total, between = sums.weight.sum(axis=0) + 1e-300, np.zeros(len(variance))
    for weight, pull in zip(sums.weight, sums.pull, strict=True):
        between += pull * pull / (weight + 1e-300)
    between -= sums.pull.sum(axis=0) ** 2 / total
    freedom = np.maximum(np.count_nonzero(sums.weight, axis=0) - 1, 1)
    z = (np.cbrt(between / variance / freedom) - 1 + 2 / 9 / freedom) * np.sqrt(4.5 * freedom)
    return np.asarray(z**2 * ((z > 0) & (between > least**2 * total)))


def _largest_change(weight: Floats, shifts: Floats, variance: Floats) -> Change:
    """Every range of slices is tried. The arguments have a row for each slice."""
    total = weight.sum(axis=0) + 1e-300
    pull = weight * (shifts - (weight * shifts).sum(axis=0) / total)
    best = Change(*np.zeros((3, len(total))), *np.zeros((2, len(total)), int))
    for start in range(len(weight)):
        part, excess = np.zeros((2, len(total)))
        for stop in range(start + 1, len(weight) + 1):
            part, excess = part + weight[stop - 1], excess + pull[stop - 1]
            information = part * (1 - part / total) + 1e-9 * total
            chi_square = excess**2 / information / variance
            rows = np.flatnonzero(chi_square > best.chi_square)
            best.chi_square[rows] = chi_square[rows]
            best.size[rows] = np.abs(excess[rows]) / information[rows]
            best.pairs[rows] = np.minimum(part, total - part)[rows]
            best.start[rows], best.stop[rows] = start, stop
    return best


def _lost_signal(evidence: Evidence) -> Floats:
    """A robust fit rejects the pairs after a jump, so a slice lacks them. The χ² of that lack."""
    weight, signal = evidence.fit.sums.weight, evidence.fit.signal
    found = weight * (signal / (evidence.weight + 1e-300))
    expected = np.outer(found.sum(axis=1) / (found.sum() + 1e-300), signal) + 1e-9
    deviance = 2 * (expected - found + found * np.log(found / expected + 1e-300))
    # A channel that was merely silent has no rejected pairs to make up for the lack.
    rejected = evidence.problem.counts - signal
    lacks = (found < 0.7 * expected) & (expected - found < 2 * rejected)
    return np.asarray((deviance * lacks).max(axis=0) / evidence.sharing)


def _signal_share_varies(evidence: Evidence) -> bool:
    """Many channels that jump together show in this, even if each has few pairs."""
    if not evidence.separation:
        return False
    some = evidence.excerpt
    part = np.searchsorted(evidence.problem.cuts, some.row, side="right")
    excess = np.bincount(part, some.signal - some.signal.mean())
    variance = np.bincount(part) * some.signal.var() * evidence.sharing + 1
    return bool((excess**2 / variance).max() > 25)


def _solved_change(evidence: Evidence, some: Sample, free: Array) -> Change:
    """A node is one channel in one slice. Errors come from solving again with random signs."""
    problem, size = evidence.problem, evidence.size
    slices = len(problem.cuts) + 1
    base = size * np.searchsorted(problem.cuts, some.row, side="right")
    graph = Graph(base + some.first, base + some.second, np.tile(free, slices))
    # Neighbouring rows may be one event, so a channel's pairs in a block of them count as one.
    block = some.row // int(np.clip(problem.census.pairs // 1000, 1, 128))
    cell = np.unique(np.r_[some.first, some.second] + size * np.tile(block, 2), return_inverse=True)
    single = 1 / np.bincount(cell[1])[cell[1]].reshape(2, -1).max(axis=0)
    width = np.full(len(some), evidence.core)
    if evidence.separation:
        width = np.maximum(width, np.sqrt(evidence.separation.mixture.pair_variances(some.pairs)))
    single = single * (1 - some.cross_talk)
    shifts, weight = graph.solve_robustly(some.residual, some.given * single, width)

    left = some.residual - graph.differences(shifts)
    in_peak = np.abs(left) < 2.5 * width
    pairs, held = graph.sums(single * in_peak), graph.sums(weight)
    is_solid = graph.free & (pairs >= np.maximum(3, evidence.signal_share * graph.sums(single) / 2))
    # Each linked part of a slice has its own zero, unless channels that stand still fix it.
    ties = in_peak & (is_solid | ~graph.free)[[graph.first, graph.second]].all(axis=0)
    group = numbered_groups(link_labels(len(held), graph.first[ties], graph.second[ties]))
    floats = is_solid & (np.bincount(group, ~graph.free) == 0)[group]
    tolerance = 4 * evidence.core / np.sqrt(held + 1e-9)
    held = (held * is_solid).reshape(slices, size)

    def relative(values: Floats) -> Floats:
        return against_majority(values, group, floats, tolerance).reshape(slices, size)

    # The shifts have taken up the residuals of thin links, so none counts as very small.
    noise, scatter = np.maximum(np.abs(left), 0.8 * width), np.zeros((slices, size))
    for seed in range(1, 1 + _PROBES):
        probe = graph.solve(noise * random_signs(block, seed), weight, precision=0.01)
        scatter += held * relative(probe) ** 2 / _PROBES
    counts = np.count_nonzero(held, axis=0)
    variance = scatter.sum(axis=0) / np.maximum(counts, 1)
    variance = np.maximum(variance, np.median(variance[counts > 0]) if counts.any() else 1.0)
    # A slice in which a weak link lies on the way counts for less.
    held *= np.minimum(1, 1.5 * variance / (scatter + 1e-300))
    return _largest_change(held, relative(shifts), variance + NEGLIGIBLE**2)


def _where(evidence: Evidence, start: int, stop: int) -> str:
    ends = [0, *evidence.problem.cuts, evidence.problem.census.pairs]
    inputs = evidence.origin.input_starts

    def place(row: int) -> str:
        at_input = f" (the start of input {inputs.index(row) + 1})" if row in inputs else ""
        return f"pair {row:,}{at_input}"

    if start == 0 or ends[stop] == ends[-1]:
        return f"near {place(ends[start or stop])}"
    return f"between {place(ends[start])} and {place(ends[stop])}"
