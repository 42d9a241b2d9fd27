"""Cross-talk: channel pairs that fire together, and so pile up at t1 − t2 = 0."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Curve, Links, link_keys, raw_differences, residuals
from gpucal._base.types import Array, Floats
from gpucal._solver.objective import Objective, State
from gpucal._solver.problem import sums_by
from gpucal._solver.robust.noise import Noise
from gpucal._solver.robust.peaks import SIDEBANDS, candidates_of, find_peaks, is_peak, surprise
from gpucal._solver.robust.ticks import is_comb

_LEAST_PAIRS, _STEPS = 5, 20
# In ln(likelihood): for some link to show a spike, and for the others to count once one has.
_CLEAR, _PROBABLE = 14.0, 5.0


class CrossTalk(NamedTuple):
    noise: Noise
    # In units of F: how far the spikes stand out, and what the links gain by being chosen.
    evidence: float
    price: float


def find_cross_talk(objective: Objective, state: State) -> CrossTalk | None:
    """The noise with cross-talk on the links that have a spike which is not their signal.

    A spike is not the signal if the fit expects that elsewhere, if it is far narrower than the
    signal, or if the link has another peak besides.
    """
    sample, noise, sharing = objective.problem.repeated_links, state.noise, state.sharing
    assert noise
    keys, link, counts = np.unique(
        link_keys(sample.first, sample.second), return_inverse=True, return_counts=True
    )
    if not (busy := counts >= _LEAST_PAIRS).any():
        return None
    sample, link = sample.select(busy[link]), (np.cumsum(busy) - 1)[link[busy[link]]]
    keys, counts, raw = keys[busy], counts[busy], raw_differences(sample)
    sign = np.where(sample.first < sample.second, 1.0, -1.0)
    residual = residuals(sample, objective.design(state), np.asarray(state.unknowns))
    candidates = candidates_of(
        sample,
        sign * residual,
        state.host_mixture,
        noise.odds,
        objective.pair_counts(state, sample),
    )
    width = np.sqrt(np.bincount(link, candidates.variance) / counts)
    # A spike that the fit has taken for the signal makes its own link look narrow.
    width = np.maximum(width, np.quantile(width, 0.15))
    expected = np.bincount(link, np.abs(raw - residual)) / counts
    here, there = find_peaks(candidates, link)
    has_another = is_peak(there) & (there.near > here.near / 10)
    has_another &= np.abs(there.centre) > 4 * width  # or it is the same peak's shoulder

    best: tuple[float, float, Array] = 0.0, 0.0, np.zeros(len(keys), bool)
    narrowest = max(noise.width / 64, 1.2 * math.sqrt(noise.least_variance))
    if is_comb(sign * raw, link, noise.width):  # then a tooth at zero is no news
        narrowest = max(narrowest, noise.width)
    for reach in narrowest * 2 ** np.arange(0, math.log2(4 * noise.width / narrowest), 0.5):
        spike = _spike(np.abs(raw), link, reach) / sharing.factor
        if spike.max() <= _CLEAR:
            continue
        # Bunches of accidentals make crowds on both sides of zero.
        lesser, greater = np.sort(_crowds(sign * raw, link, reach), axis=1).T
        spike *= np.bincount(link, np.abs(raw) < reach) > 2 * lesser
        has_one_other = has_another & (greater > 3 * lesser)
        spike *= (expected > 2 * width + reach) | (reach < width / 2) | has_one_other
        if (total := float(spike[spike > _CLEAR].sum())) > best[0]:
            best = total, reach, spike > _PROBABLE
    evidence, reach, talks = best
    if not talks.any():
        return None
    inside = np.abs(raw) < 1.5 * reach
    expects = sign * (raw - residual)
    talks &= ~_follows(sign[inside] * raw[inside], expects[inside], link[inside], len(keys))
    first, second = keys[talks] >> 32, keys[talks] & 0xFFFFFFFF
    # Spikes that all share one channel are rather that channel's second peak.
    if not talks.any() or np.bincount(np.r_[first, second]).max() == len(first) > 2:
        return None
    spread = max(_spread(raw[talks[link]], 3 * reach), narrowest / 2)
    # What lies under the spike is judged from just beside it.
    spiked, around = (np.bincount(link, np.abs(raw) < n * reach)[talks] for n in (1.5, 3))
    spiked = np.maximum(2 * spiked - around, spiked / 2)
    knots = np.linspace(0, 5, 21)
    density = np.exp(-(knots**2) / 2) / (math.sqrt(2 * math.pi) * spread) * (knots < 5)
    odds = spiked / (counts[talks] - spiked + 0.5) * (1 + noise.odds)
    is_quiet = ~np.isin(np.arange(objective.problem.size), np.r_[first, second])
    with_spikes = replace(
        noise,
        cross_talk=Links(first, second, odds),
        spike=Curve(spread * knots, density),
        # The channels' own odds may have stood in for the spikes.
        own_odds=noise.own_odds._replace(values=noise.own_odds.values * is_quiet),
        own_variance=noise.own_variance._replace(values=np.maximum(noise.own_variance.values, 0.0)),
    )
    price = _PROBABLE * len(first)
    return CrossTalk(with_spikes, evidence * sharing.factor, price * sharing.factor)


def _spread(raw: Floats, reach: float) -> float:
    """Of a Gaussian at zero, over a background that is flat within reach."""
    squares = raw[np.abs(raw) < reach] ** 2
    variance, share = reach**2 / 25, 0.5
    for _ in range(_STEPS):
        spike = share * np.exp(-squares / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        weights = spike / (spike + (1 - share) / (2 * reach) + 1e-300) + 1e-300
        variance, share = np.average(squares, weights=weights) + 1e-300, weights.mean()
    return math.sqrt(variance)


def _follows(raw: Floats, expected: Floats, link: Array, links: int) -> Array:
    """On which links t1 − t2 rises with its expected value, as in a second peak but no spike."""
    counts = np.maximum(np.bincount(link, minlength=links), 1)
    a, b = (one - (sums_by(link, one, links) / counts)[link] for one in (raw, expected))
    scale = np.sqrt(sums_by(link, a * a, links) * sums_by(link, b * b + 1e-12, links))
    return np.asarray(sums_by(link, a * b, links) > np.maximum(0.3, 4 / np.sqrt(counts)) * scale)


def _spike(apart: Floats, link: Array, reach: float) -> Floats:
    """For each link, ln(likelihood) of more pairs within reach than its sidebands suggest."""
    inside, total = (np.bincount(link, apart < times * reach) for times in (1, SIDEBANDS))
    return np.asarray(surprise(inside, total, total / SIDEBANDS) * (inside > 2 * total / SIDEBANDS))


def _crowds(raw: Floats, link: Array, reach: float) -> Floats:
    """For each link, the most pairs within reach of any place below zero, and of any above it."""
    away = (np.abs(raw) > 2 * reach) & (np.abs(raw) < 1e4 * reach)
    places = np.sort(3e4 * (2 * link[away] + (raw[away] > 0)) + np.abs(raw[away]) / reach)
    crowds = np.zeros(2 * (link.max() + 1))
    within = np.searchsorted(places, places + 2) - np.arange(len(places))
    np.maximum.at(crowds, (places // 3e4).astype(np.intp), within)
    return crowds.reshape(-1, 2)
