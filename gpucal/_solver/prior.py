"""How far thinly measured channels are drawn towards their group, learnt from the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats

# A channel more standard deviations out than this is not of the population, and is let go.
_OUTLIER = 4.0
# Huber's scale estimate: squared pulls are capped at 2², which leaves a Gaussian this mean.
_CAP, _CAPPED_MEAN = 4.0, 0.9205
# Shrinkage fades out between these shares. Less would gain nothing for one channel, yet along
# a chain it would add up and flatten real trends.
_FADE = 0.02, 0.05


class Prior(NamedTuple):
    width: float
    # Added to the diagonal, in units of pair weight.
    ridge: Floats
    # Each channel's say in where its group's centre lies.
    gauge: Floats
    # Far outside the population, on too few pairs to be believed.
    doubted: Array


def fit_prior(
    estimates: Floats,
    information: Floats,
    variance: float,
    group: Array,
    *,
    pairs: Array,
    needed: tuple[float, float],
    fade: bool = True,
) -> Prior:
    """``estimates`` are unshrunk, and each has variance ``variance`` / ``information``.

    An outlier is let go only with more ``pairs`` than accidentals could fake. Of the two
    ``needed``, the second holds where pairs share hits, since one stray hit then makes many.
    """
    size = len(estimates)
    if not variance > 0:
        return Prior(float(np.std(estimates)), np.zeros(size), np.ones(size), np.zeros(size, bool))
    nominal = noise = variance / np.maximum(information, 1e-12 * information.max())
    distance = (estimates - group_medians(estimates, group)) ** 2
    spread, inflation = max(float(np.median(distance)) / 0.455, float(noise.min())), 1.0
    for _ in range(100):
        excess = np.maximum(distance - _OUTLIER**2 * (spread + noise), 0)
        precision = 1 / (spread + excess + noise)
        totals = np.bincount(group, precision)[group]
        distance = (estimates - np.bincount(group, precision * estimates)[group] / totals) ** 2
        # Restricted maximum likelihood: each group's centre takes up part of the scatter.
        free = np.maximum(1 - precision / totals, 1e-9)
        scatter = np.minimum(distance / free, _CAP * (spread + noise)) / _CAPPED_MEAN
        before = spread
        spread, inflation, doubt = _split_scatter(scatter, nominal, free * precision**2)
        noise = inflation * nominal
        if abs(spread - before) < 1e-3 * (spread + doubt):
            break
    # The upper end of what the data allow, so that a few channels are hardly shrunk at all.
    width = spread + 2 * doubt
    own = width + excess * (pairs > needed[inflation > 1])
    ridge = inflation * variance / own
    if fade:
        ridge *= np.interp(noise / (noise + own), _FADE, (0, 1))
    return Prior(math.sqrt(spread), ridge, width / own, (excess > 0) & (own == width))


def _split_scatter(scatter: Floats, noise: Floats, weight: Floats) -> tuple[float, float, float]:
    """Fit scatter = spread + inflation · noise; also returns the spread's standard error.

    Pairs that share a hit tell less than their number suggests. That shows as thin channels
    scattering more than their noise allows, and is believed as far as it is significant.
    """
    total = float(weight.sum())
    mean_noise = float((weight * noise).sum()) / total
    lever = float((weight * (noise - mean_noise) ** 2).sum())
    inflation = 1.0
    if lever > 1e-6:
        slope = float((weight * (noise - mean_noise) * scatter).sum()) / lever
        inflation = max(slope - 3 * math.sqrt(2 / lever), 1.0)
    spread = float((weight * scatter).sum()) / total - inflation * mean_noise
    return max(spread, 0.0), inflation, math.sqrt(2 / total)


def group_medians(values: Floats, group: Array) -> Floats:
    if not group.any():
        return np.full(len(values), np.median(values))
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[group]
