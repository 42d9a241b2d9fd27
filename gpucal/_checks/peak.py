"""A Gaussian peak over flat background, fitted to the histogram of |residual|."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats

HISTOGRAM_SHIFT = 19
HISTOGRAM_BINS = 1 << (31 - HISTOGRAM_SHIFT)
_FINITE_BINS = HISTOGRAM_BINS - (1 << (23 - HISTOGRAM_SHIFT))
_BITS = np.arange(_FINITE_BINS, dtype=np.uint32) << HISTOGRAM_SHIFT
_EDGES = _BITS.view(np.float32).astype(np.float64)
_CENTRES = (_EDGES[:-1] + _EDGES[1:]) / 2

# Background is measured within this many widths, so its shape farther out does not matter.
_WINDOW = 6.0
# The lower bound cuts off strays beyond 3.7 σ even where no background is seen.
_BACKGROUND_RATIOS = 1e-3, 3.0
_TABLE_WIDTHS = np.linspace(0, 7, 449)


class Peak(NamedTuple):
    width: float
    # The background's density over the peak's area, per ns.
    background: float

    def _ratio(self) -> float:
        ratio = self.background * self.width * math.sqrt(2 * math.pi)
        return float(np.clip(ratio, *_BACKGROUND_RATIOS))

    def probability(self, widths: Floats) -> Floats:
        """That a pair this many widths out belongs to the peak."""
        return 1 / (1 + self._ratio() * np.exp(np.clip(widths, -30, 30) ** 2 / 2))


def residual_histogram(residuals: Floats) -> Array:
    with np.errstate(over="ignore"):
        bins = np.abs(residuals).astype(np.float32).view(np.uint32) >> HISTOGRAM_SHIFT
    return np.bincount(bins, minlength=HISTOGRAM_BINS)


def is_flat_topped(histogram: Array, peak: Peak) -> bool:
    """Whether the "peak" has so much less kurtosis than a Gaussian that it may be background."""
    residuals, number = _inside(_finite(histogram), _WINDOW * peak.width)
    second = float((number * residuals**2).sum())
    if number.sum() < 30 or second < 0.25 * number.sum() * peak.width**2:
        return False
    kurtosis = number.sum() * (number * residuals**4).sum() / second**2
    return bool(kurtosis < min(2.7, 3 - 2 * math.sqrt(24 / number.sum())))


def has_second_peak(histogram: Array, peak: Peak) -> bool:
    """Whether a twentieth of all pairs crowd together behind a valley, away from the peak."""
    running = np.cumsum(_finite(histogram))
    edges = peak.width * np.arange(3.0, 200)
    below = np.interp(edges, _EDGES[1:], running)
    crowds = below[3:] - below[:-3]
    valley = np.minimum.accumulate(crowds)
    significant = crowds - valley > 5 * np.sqrt(crowds + valley)
    return bool((significant & (crowds > running[-1] / 20) & (crowds > 3 * valley)).any())


def _finite(histogram: Array) -> Floats:
    counts = histogram[: len(_CENTRES)].astype(np.float64)
    counts[-1] += histogram[len(_CENTRES) :].sum()
    return counts


def free_counts(histogram: Array, fitted: float) -> Floats:
    """Without the smallest residuals, one per unknown, which the fit may have made zero."""
    return np.diff(np.maximum(np.cumsum(_finite(histogram)) - fitted, 0), prepend=0)


def quantile(counts: Array, share: float) -> float:
    """The upper edge of the bin below which this share of |r| lies."""
    running = np.cumsum(counts[: len(_CENTRES)])
    return float(_EDGES[1 + np.searchsorted(running, share * running[-1])])


def fit_peak(histogram: Array, fitted: float, narrowest: float) -> Peak:
    counts = free_counts(histogram, fitted)
    if counts.sum() < 10:
        return Peak(max(quantile(histogram, 1), narrowest), 0.0)
    if counts.sum() < 50:  # so few pairs crowd together by chance
        narrowest = max(narrowest, quantile(counts, 0.5))
    limit = math.inf
    # Close in from outside, since what looks like the peak may be a nearer background.
    for _ in range(10):
        window = max(quantile(counts * (limit > _CENTRES), 0.99), narrowest)
        width = _likeliest_width(counts, window, narrowest)
        if _WINDOW * width > 0.7 * limit:
            break
        limit = _WINDOW * width
    window = min(_WINDOW * width, max(quantile(counts, 1), narrowest))
    return _polished(counts, window, width, narrowest)


def _inside(counts: Floats, window: float) -> tuple[Floats, Floats]:
    filled = (counts > 0) & (window > _CENTRES)
    return _CENTRES[filled], counts[filled]


def _contrast(residuals: Floats, window: float, width: float) -> Floats:
    """The peak's density over a flat one's, both normalised in the window."""
    area = width * math.sqrt(math.pi / 2) * math.erf(window / width / math.sqrt(2))
    return np.exp(-((residuals / width) ** 2) / 2) * (window / area)


def _likeliest_width(counts: Floats, window: float, narrowest: float) -> float:
    residuals, number = _inside(counts, window)
    lowest = min(max(quantile(counts, 0.02), narrowest), window)
    widths = np.geomspace(lowest, window, 2 + int(2 * math.log2(window / lowest)))
    shares = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95, 0.995])[:, None]

    def likelihood(width: float) -> float:
        density = shares * _contrast(residuals, window, width) + 1 - shares
        return float((np.log(density) * number).sum(axis=1).max())

    return float(max(widths, key=likelihood))


def _polished(counts: Floats, window: float, width: float, narrowest: float) -> Peak:
    """Expectation–maximisation on the histogram is cheap, so it runs to its end."""
    residuals, number = _inside(counts, window)
    share = 0.8
    for _ in range(2000):
        peak = share * _contrast(residuals, window, width)
        signal = number * peak / (peak + 1 - share)
        before = width, share
        share = min(signal.sum() / number.sum(), 1 - 1e-9)
        width = max(math.sqrt((signal * residuals**2).sum() / signal.sum()), narrowest)
        if abs(width / before[0] - 1) + abs(share - before[1]) < 1e-5:
            break
    return Peak(width, float((1 - share) / share / (2 * window)))
