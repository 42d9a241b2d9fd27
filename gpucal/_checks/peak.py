"""A Gaussian peak at zero over flat background, fitted to |Δ|."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Floats

# Background is measured within this many widths, so its shape farther out does not matter.
_WINDOW = 6.0
# The gain in ln(likelihood) for which a narrower peak is believed. Few pairs crowd by chance.
_CLEAR_GAIN = 4.0
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95, 0.995])[:, None]
# Values are grouped by their first five bits, which moves none by more than 1.6%.
_STEPS = 64


class Core(NamedTuple):
    width: float
    # The pairs in the peak.
    area: float


class _Histogram(NamedTuple):
    """Rising values, and how often each occurs."""

    values: Floats
    counts: Floats

    def within(self, window: float) -> _Histogram:
        inside = self.values <= max(window, self.values[0])
        return _Histogram(self.values[inside], self.counts[inside])

    def quantile(self, share: float) -> float:
        running = np.cumsum(self.counts)
        return float(self.values[np.searchsorted(running, share * running[-1])])


def fit_core(sizes: Floats, narrowest: float) -> Core:
    if len(sizes) < 10:
        return Core(max(math.sqrt(np.mean(sizes**2)), narrowest), len(sizes))
    fraction, exponent = np.frexp(sizes)
    rounded = np.ldexp(np.rint(fraction * _STEPS) / _STEPS, exponent)
    values, counts = np.unique(rounded, return_counts=True)
    histogram, limit = _Histogram(values, counts.astype(np.float64)), math.inf
    # Close in from outside, since what looks like the peak may be a nearer background.
    for _ in range(10):
        window = max(histogram.within(limit).quantile(0.99), narrowest)
        width = _likeliest_width(histogram.within(window), window, narrowest)
        if _WINDOW * width > 0.7 * limit:
            break
        limit = _WINDOW * width
    window = min(_WINDOW * width, max(float(values[-1]), 3 * width))
    return _polished(histogram.within(window), window, width, max(narrowest, width / 2))


def _contrast(values: Floats, window: float, width: float) -> Floats:
    """The peak's density over a flat one's, both normalised in the window."""
    area = width * math.sqrt(math.pi / 2) * math.erf(window / width / math.sqrt(2))
    return np.exp(-((values / width) ** 2) / 2) * (window / area)


def _likeliest_width(histogram: _Histogram, window: float, narrowest: float) -> float:
    """From wide to narrow; once the likelihood has fallen, it must rise clearly to count."""
    lowest = min(max(histogram.quantile(0.02), narrowest), window)
    best, most, has_fallen = window, -math.inf, False
    for width in np.geomspace(window, lowest, 2 + int(2 * math.log2(window / lowest))):
        density = _SHARES * _contrast(histogram.values, window, width) + 1 - _SHARES
        likelihood = float((np.log(density) @ histogram.counts).max())
        if likelihood > most + (_CLEAR_GAIN if has_fallen else 0.5):
            best, most, has_fallen = float(width), likelihood, False
        else:
            has_fallen = True
    return best


def _polished(histogram: _Histogram, window: float, width: float, narrowest: float) -> Core:
    """Expectation–maximisation on the histogram is cheap, so it runs to its end."""
    (values, counts), share = histogram, 0.8
    for _ in range(2000):
        peak = share * _contrast(values, window, width)
        signal = counts * peak / (peak + 1 - share) + 1e-300
        before = width, share
        # As if ten more pairs lay in the peak, lest a few on its flanks pass for background.
        share = min((signal.sum() + 10) / (counts.sum() + 10), 1 - 1e-9)
        width = max(math.sqrt(signal @ values**2 / signal.sum()), narrowest)
        if abs(width / before[0] - 1) + abs(share - before[1]) < 1e-5:
            break
    return Core(width, float(signal.sum()))
