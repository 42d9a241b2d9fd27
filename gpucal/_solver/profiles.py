"""Looking at single channels' residuals: for a peak that the fit lost, and for a second one."""

import numpy as np

from gpucal._backends.base import PROFILE_BINS, Backend
from gpucal._base.threads import blocks
from gpucal._base.types import Array, Floats

_CHANNELS_AT_ONCE = 1 << 14
_ZOOM = 32


def _profiles(backend: Backend, offsets: Floats, rows: Array, low: Floats, width: Floats) -> Array:
    batches = blocks(slice(0, len(rows)), _CHANNELS_AT_ONCE)
    return np.concatenate([backend.profile(offsets, rows[b], low[b], width[b]) for b in batches])


def _running_sum(counts: Array, bins: int) -> Array:
    total = np.cumsum(np.pad(counts, ((0, 0), (1, 0))), axis=1)
    sums: Array = total[:, bins:] - total[:, :-bins]
    return sums


def strongest_peak(
    backend: Backend, offsets: Floats, rows: Array, reach: float, width: float
) -> tuple[Floats, Floats]:
    """Where within ±reach each channel's residuals crowd into ±2 widths, and how many do."""
    centre, bin_width = np.zeros(len(rows)), max(2 * reach / PROFILE_BINS, width)
    while True:
        low = centre - bin_width * PROFILE_BINS / 2
        counts = _profiles(backend, offsets, rows, low, np.full(len(rows), bin_width))
        crowds = _running_sum(counts, 4)
        centre = low + (crowds.argmax(axis=1) + 2) * bin_width
        if bin_width <= width:
            return centre, crowds.max(axis=1)
        bin_width = max(bin_width / _ZOOM, width)


def has_two_peaks(
    backend: Backend, offsets: Floats, rows: Array, reach: Floats, width: float
) -> Array:
    """Whether a significant second peak stands behind a deep valley from the highest."""
    bin_width = np.maximum(2 * reach / PROFILE_BINS, width / 2)
    counts = _profiles(backend, offsets, rows, -bin_width * PROFILE_BINS / 2, bin_width)
    counts = _running_sum(counts, 4)
    found = np.zeros(len(rows), bool)
    for heights in counts, counts[:, ::-1]:
        top = heights.max(axis=1, keepdims=True)
        beyond = np.arange(heights.shape[1]) > heights.argmax(axis=1, keepdims=True)
        valley = np.minimum.accumulate(np.where(beyond, heights, top), axis=1)
        significant = heights - valley > 5 * np.sqrt(heights + valley)
        found |= (significant & (heights > top / 8) & (valley < 0.6 * heights)).any(axis=1)
    return found
