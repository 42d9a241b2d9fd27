"""How widely some quantity differs between channels, learnt from noisy estimates of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats

# A channel more standard deviations out than this is not of the population.
_OUTLIER = 4.0
# Huber's scale estimate: squared pulls are capped at 2², which leaves a Gaussian this mean.
_CAP, _CAPPED_MEAN = 4.0, 0.9205
_MEDIAN_SQUARE = 0.455


class Population(NamedTuple):
    """A Gaussian around zero, with outliers."""

    variance: float
    # The standard error of the variance.
    doubt: float
    # What each outlier needs beyond the variance to be at home; zero for the others.
    excess: Floats


def fit_population(estimates: Floats, noise: Floats) -> Population:
    """Robust maximum likelihood for estimate ~ N(0, variance + noise)."""
    squares = estimates**2
    variance = float(np.median(squares)) / _MEDIAN_SQUARE
    for _ in range(100):
        total = variance + noise
        weight = (total.min() / total) ** 2
        capped = np.minimum(squares, _CAP * total) / _CAPPED_MEAN
        before = variance
        variance = max(float(np.average(capped - noise, weights=weight)), 0.0)
        doubt = float(total.min()) * math.sqrt(2 / weight.sum())
        if abs(variance - before) < 0.01 * (variance + doubt):
            break
    return Population(variance, doubt, outlying(estimates, variance + noise))


def outlying(estimates: Floats, variance: Floats) -> Floats:
    """As ``Population.excess``."""
    return np.maximum(estimates**2 - _OUTLIER**2 * variance, 0)


def group_medians(values: Floats, group: Array) -> Floats:
    if not group.any():
        return np.full(len(values), np.median(values))
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[group]
