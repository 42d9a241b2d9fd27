"""Channels whose residuals are far wider than the others', or have two peaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpucal._base.sorting import median
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.sample import Sample
from gpucal._checks.shifts import Graph
from gpucal._checks.significance import as_one_degree, critical_value
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._checks.window import window_edge
from gpucal._solver.problem import reciprocal

# A channel's variance over the usual one: to be wide, and to be searched for a second peak.
_WIDE, _SEARCHED = 2.5, 1.8
_SAMPLE_PAIRS, _LEAST_QUOTA = 300_000, 60
_BINS = 128
# In standard deviations: for a second peak, and for one where several channels clearly have one.
_CLEAR, _LIKE = 4.5, 3.0
# With this share of the height of the highest peak, another may as well be the true one.
_RIVAL = 0.7


def odd_channels(evidence: Evidence, blamed: Array) -> Iterator[Finding]:
    """Pairs with a ``blamed`` channel are left out, as their fault is known."""
    excess, searched = (_robust_excess if evidence.separation else _plain_excess)(evidence)
    distance = 0.0 if blamed.any() else _common_second_peak(evidence)
    everywhere = distance > 0
    searched = (searched | everywhere) & ~blamed & (evidence.problem.counts >= THIN_PAIRS)
    if not searched.any():
        return
    quota = max(_SAMPLE_PAIRS / np.count_nonzero(searched), _LEAST_QUOTA)
    some = evidence.sample(searched, quota)
    used = some.without(blamed) & (some.cross_talk < 0.5)
    # A peak is told from bunches by its mirror image, which the window must not hide.
    edge = window_edge(evidence) if evidence.separation else None
    mirrored = used if edge is None else used & (np.abs(some.raw - 2 * some.residual) <= edge)
    double = _two_peaks(evidence, some, mirrored, searched)
    wide = searched & (excess > _WIDE) & ~double
    if blamed.any():
        squares = some.by_channel(used * some.signal * some.residual**2)
        wide &= squares > _WIDE * evidence.core**2 * some.by_channel(used * some.signal)
    remedy = "as when clocks slip by a tick, so no one constant is right; mend or cut those hits"
    if double.any():
        text = f"the residuals of {{channels}} have a second peak, {remedy}"
        yield Finding("second_peak", text, worst_first(double, excess), status="two_peaks")
    elif everywhere and (
        not evidence.separation or _is_lopsided(evidence, some, mirrored, distance)
    ):
        text = f"the residuals have a second peak, {remedy}"
        yield Finding("second_peak", text, worst_first(searched, excess))
    partners = wide & _narrow_otherwise(evidence, some, used, excess * wide)
    if (wide := wide & ~partners).any():
        text = (
            "the residuals of {channels} are far wider than the other channels'; look for noise "
            "there, or for a peak outside the pairing window"
        )
        yield Finding("wide", text, worst_first(wide, excess), status="wide")
    if partners.any():
        text = "a wide partner blurs the constants of {channels}; use --robust"
        yield Finding("wide", text, worst_first(partners, excess))


def _is_lopsided(evidence: Evidence, some: Sample, used: Array, distance: float) -> bool:
    """Whether the pairs at this distance from the peak lie rather on one side, in some channels."""
    is_there = np.abs(np.abs(some.residual) - distance) < 2 * evidence.core
    side = np.sign(some.residual) * (used & is_there)
    pairs = some.by_channel(np.abs(side))
    lean = Graph(some.first, some.second, pairs > 0).sums(side, -1)
    chi_square = (lean**2 * reciprocal(pairs)).sum() / evidence.sharing
    return bool(as_one_degree(chi_square / 2, np.count_nonzero(pairs) / 2) > critical_value(1))


def _narrow_otherwise(evidence: Evidence, some: Sample, used: Array, rank: Floats) -> Array:
    """The channels that are narrow without the pairs that they share with a higher-ranked one."""
    ends = some.ends
    own = (rank[ends] >= rank[ends[::-1]]) & used
    squares = np.broadcast_to(some.residual**2, ends.shape)[own]
    total, count = (np.bincount(ends[own], each, evidence.size) for each in (squares, None))
    is_narrow = total <= _WIDE * max(evidence.core, evidence.spread) ** 2 * count
    return np.asarray(is_narrow & (count < some.by_channel(used)) & (not evidence.separation))


def _plain_excess(evidence: Evidence) -> tuple[Floats, Array]:
    """Each channel's variance over the usual one where that is significant, and which to search."""
    counts = evidence.problem.counts
    enough = counts >= THIN_PAIRS
    if not enough.any():
        return np.ones(evidence.size), enough
    # Weights may be inverse variances, or may say nothing about the widths.
    views = [evidence.variances / evidence.problem.mean_weight]
    if evidence.problem.census.lightest is not None:
        views.append(evidence.variances * counts / evidence.fit.weight)
    ratios = [view / max(median(view[enough]), NEGLIGIBLE**2) for view in views]
    ratio = np.maximum(np.min(ratios, axis=0), 1)
    ratio[counts * (ratio - 1 - np.log(ratio)) < 30 * evidence.sharing] = 1
    return ratio, ratio > _SEARCHED


def _robust_excess(evidence: Evidence) -> tuple[Floats, Array]:
    """A robust fit allows for kinds of channel, so only the odd one out among them is wide."""
    assert evidence.separation is not None
    mixture, counts = evidence.separation.mixture, evidence.problem.counts
    variance = np.maximum(mixture.variance, max(mixture.least_variance, NEGLIGIBLE**2) / 2)
    usual, high = np.quantile(variance, [0.5, 0.95], method="lower")
    expected = evidence.signal_share * counts
    lack = expected - evidence.separation.signal
    noise = np.sqrt(expected * (1.02 - evidence.signal_share) * evidence.sharing)
    rejects = lack > np.maximum(0.12 * expected, 4 * noise)
    return variance / (2 * high), rejects | (variance > (2 * _SEARCHED - 1) * usual)


def _common_second_peak(evidence: Evidence) -> float:
    """The least |residual| at which a twentieth of all pairs crowd behind a valley; or zero."""
    some = evidence.excerpt
    if len(some) < 200:
        return 0.0

    def crowds(values: Floats) -> Array:
        bins = np.minimum(np.abs(values) / evidence.core, 250).astype(np.intp)
        return np.convolve(np.bincount(bins, minlength=251)[2:250], [1, 1], "valid")

    heights = crowds(some.residual)
    valley = np.minimum.accumulate(heights)
    significant = heights - valley > 5 * np.sqrt((heights + valley) * evidence.sharing)
    found = significant & (heights > len(some) / 25) & (heights > 3 * valley)
    if not found.any() or evidence.tick > evidence.core:
        return 0.0
    # Bunches of background are sharper in t1 − t2 than in the residuals.
    if not (heights > 1.2 * crowds(some.raw))[heights == heights[found].max()].any():
        return 0.0
    return float(found.argmax() + 3.5) * evidence.core


def _two_peaks(evidence: Evidence, some: Sample, used: Array, searched: Array) -> Array:
    """Whether a significant second peak stands behind a deep valley from the highest.

    Lower peaks on both sides alike are bunches of accidentals, which a robust fit rightly rejects.
    """
    ends = np.r_[some.first[used], some.second[used]]
    mine = searched[ends]
    place = (np.cumsum(searched) - 1)[ends[mine]]
    residual = np.r_[some.residual[used], -some.residual[used]][mine]
    number = int(np.count_nonzero(searched))
    spread = np.sqrt(
        np.bincount(place, residual**2, number) / np.maximum(np.bincount(place, None, number), 1)
    )
    step = np.maximum(12 * spread / _BINS, max(evidence.core / 2, evidence.tick / 2))
    bins = np.floor(residual / step[place] + _BINS / 2)
    inside = (bins >= 0) & (bins < _BINS)
    cells = place[inside] * _BINS + bins[inside].astype(np.intp)
    running = np.bincount(cells, minlength=number * _BINS).reshape(number, _BINS).cumsum(axis=1)
    running = np.pad(running, ((0, 0), (1, 0)))
    counts = running[:, 4:] - running[:, :-4]
    clarity = np.zeros(number)
    for heights in counts, counts[:, ::-1]:
        top = heights.max(axis=1, keepdims=True)
        beyond = np.arange(heights.shape[1]) > heights.argmax(axis=1, keepdims=True)
        valley = np.minimum.accumulate(np.where(beyond, heights, top), axis=1)
        if evidence.separation:
            twins = np.minimum(heights, heights[:, ::-1]) * (valley < 0.5 * heights)
            bunches = twins.max(axis=1, keepdims=True)
            valley = np.maximum(valley, bunches * (heights < _RIVAL * top))
        rise = (heights - valley) / np.sqrt(np.maximum(heights + valley, 1) * evidence.sharing)
        is_peak = (heights > top / 8) & (valley < 0.5 * heights)
        clarity = np.maximum(clarity, (rise * is_peak).max(axis=1))
    double = np.zeros(evidence.size, bool)
    double[searched] = clarity > (_LIKE if np.count_nonzero(clarity > _CLEAR) > 2 else _CLEAR)
    return double
