"""How far thinly measured channels are drawn towards their group, learnt from the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._types import Array, Floats

# A channel more standard deviations out than this is not of the population, and is let go.
_OUTLIER = 4.0
# Shrinkage fades out between these shares. Less would gain nothing for one channel, yet along
# a chain it would add up and flatten real trends.
_FADE = 0.02, 0.05


class Prior(NamedTuple):
    width: float
    # Added to the diagonal, in units of pair weight.
    ridge: Floats
    # Each channel's say in where its group's centre lies.
    gauge: Floats


def fit_prior(
    estimates: Floats, information: Floats, variance: float, group: Array, *, fade: bool = True
) -> Prior:
    """``estimates`` are unshrunk, and each has variance ``variance`` / ``information``."""
    size, groups = len(estimates), int(group.max()) + 1
    if not variance > 0:
        return Prior(float(np.std(estimates)), np.zeros(size), np.ones(size))
    noise = variance / np.maximum(information, 1e-12 * information.max())
    # The data cannot tell a narrower population from none, and zero would pin every channel.
    least = float(np.median(noise)) * math.sqrt(2 / size)
    distance = (estimates - _group_medians(estimates, group)) ** 2
    spread = max(float(np.median(distance)) / 0.455, least)
    for _ in range(100):
        own = spread + np.maximum(distance - _OUTLIER**2 * (spread + noise), 0)
        precision = 1 / (own + noise)
        totals = np.bincount(group, precision)[group]
        distance = (estimates - np.bincount(group, precision * estimates)[group] / totals) ** 2
        # Restricted maximum likelihood: each group's centre takes up part of the scatter.
        free = np.maximum(1 - precision / totals, 0)
        say = precision**2 * (own == spread)
        before = spread
        if size > groups and (total := float((say * free).sum())) > 0:
            spread = max(float((say * (distance - free * noise)).sum()) / total, least)
        if abs(spread / before - 1) < 1e-3:
            break
    ridge = variance / own
    if fade:
        ridge *= np.interp(noise / (noise + own), _FADE, (0, 1))
    return Prior(math.sqrt(spread), ridge, spread / own)


def _group_medians(values: Floats, group: Array) -> Floats:
    if not group.any():
        return np.full(len(values), np.median(values))
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[group]
