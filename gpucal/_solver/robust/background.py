"""The density of background over |t1 − t2|, from the pairs that lie beside the peak.

Under the peak nothing tells background from signal, and a density that was fitted there could
take the signal's shape. So only pairs in the sidebands are counted, and each range of t1 − t2 is
corrected for the share of the links on which the peak hides it.
"""

import math

import numpy as np

from gpucal._backends.model import Curve
from gpucal._base.types import Array, Floats
from gpucal._solver.problem import sums_by

# The sidebands begin this many standard deviations from the peak's centre.
SIDEBAND = 2.5
_PAIRS_A_KNOT = 30
_MOST_KNOTS = 32
# Where less than this share is in view, the density is carried on from farther out.
_LEAST_VIEW = 0.3
_PEAKS, _POINTS_A_PEAK = 2048, 16


class Hats:
    """Shares each value between the two knots around it."""

    def __init__(self, knots: Floats, values: Array) -> None:
        self.knots = knots
        place = np.interp(values, knots, np.arange(len(knots)))
        self._below = np.minimum(place.astype(np.intp), len(knots) - 2)
        self._beyond = place - self._below

    def sums(self, weights: Floats) -> Floats:
        upper = sums_by(self._below + 1, weights * self._beyond, len(self.knots))
        return upper + sums_by(self._below, weights * (1 - self._beyond), len(self.knots))


class BackgroundShape:
    """For one sample of |t1 − t2| with about so many strays, and for signal of one width."""

    def __init__(self, apart: Floats, strays: float, width: float) -> None:
        # Rounded, so that the knots do not follow every small change of the fit.
        width = 2 ** (round(2 * math.log2(width)) / 2)
        number = min(2 ** int(math.log2(max(strays / _PAIRS_A_KNOT, 1))), _MOST_KNOTS)
        self._knots = knots = _knots(apart, number, width)
        self._hats = Hats(knots, apart)
        # Of each knot's hat, over both signs of t1 − t2.
        self._areas = np.diff(knots, prepend=0) + np.diff(knots, append=knots[-1])

    def view(self, centres: Floats, widths: Floats, weights: Floats) -> Floats:
        """The share of each knot's range that lies in the sidebands of peaks like these."""
        if len(centres) > _PEAKS:
            order = np.argsort(np.abs(centres))[:: len(centres) // _PEAKS]
            centres, widths, weights = centres[order], widths[order], weights[order]
        across = SIDEBAND * (2 * (np.arange(_POINTS_A_PEAK)[:, None] + 0.5) / _POINTS_A_PEAK - 1)
        points = np.abs(centres + across * widths)
        lengths = 2 * SIDEBAND * widths / _POINTS_A_PEAK * weights / weights.sum()
        hidden = Hats(self._knots, points.ravel()).sums(
            (lengths * (points < self._knots[-1])).ravel()
        )
        return np.asarray(np.clip(1 - hidden / self._areas, 0, 1))

    def density(self, strays: Floats, view: Floats | float = 1.0) -> tuple[Curve, float]:
        """From each pair's share in the sidebands' background: the density, and all the strays."""
        seen = self._hats.sums(strays) / self._areas
        borrowed = np.maximum(_LEAST_VIEW - view, np.zeros(len(seen)))
        values = seen / (view + borrowed)
        for knot in np.flatnonzero(borrowed[:-1])[::-1]:
            values[knot] += values[knot + 1] * borrowed[knot] / _LEAST_VIEW
        # Half a pair more, so that no range is taken to be free of background for certain.
        values += 0.5 / len(values) / self._areas
        total = float((values * self._areas).sum())
        return Curve(self._knots, values / total), total


def _knots(apart: Floats, number: int, spacing: float) -> Floats:
    """Even steps and quantiles for the bulk, and steps of two for what lies far out."""
    quantiles = np.quantile(apart, np.append(np.arange(1, number) / number, 0.99))
    end = max(float(apart.max()), spacing)
    start = max(quantiles[-1] / number, 4 * spacing)
    ladder = start * 2.0 ** np.arange(max(math.ceil(math.log2(end / start)), 0))
    wanted = np.r_[quantiles[:-1], quantiles[-1] * np.arange(1, number) / number, ladder]
    knots = [0.0]
    for knot in np.sort(wanted[wanted <= end - spacing]):
        if knot - knots[-1] >= max(spacing, knot / (4 * number)):
            knots.append(knot)
    return np.array([*knots, end])
