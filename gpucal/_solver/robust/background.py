"""The density of background over |t1 − t2|, as a smoothed histogram."""

import math

import numpy as np

from gpucal._backends.model import Curve
from gpucal._base.types import Array, Floats

_PAIRS_A_KNOT = 30
_MOST_KNOTS = 32
# Where the signal itself sits at t1 − t2 = 0, the background is held flat over this many of its
# widths. Otherwise it could take the signal's shape, and nothing would tell the two apart.
_FLAT_WIDTHS = 3.0


class Hats:
    """Shares each value between the two knots around it."""

    def __init__(self, knots: Floats, values: Array) -> None:
        self.knots = knots
        place = np.interp(values, knots, np.arange(len(knots)))
        self._below = np.minimum(place.astype(np.intp), len(knots) - 2)
        self._beyond = place - self._below

    def sums(self, weights: Floats) -> Floats:
        upper = np.bincount(self._below + 1, weights * self._beyond, len(self.knots))
        return upper + np.bincount(self._below, weights * (1 - self._beyond), len(self.knots))


class BackgroundShape:
    """For one sample of |t1 − t2|, and for signal of one width."""

    def __init__(self, apart: Floats, strays: float, width: float, flat_centre: bool) -> None:
        # Rounded, so that the knots do not follow every small change of the fit.
        width = 2 ** (round(2 * math.log2(width)) / 2)
        number = min(2 ** int(math.log2(max(strays / _PAIRS_A_KNOT, 1))), _MOST_KNOTS)
        self._flat_centre = flat_centre
        first = width * (_FLAT_WIDTHS if flat_centre else 0.5)
        self._hats = Hats(_knots(apart, number, first, width), apart)

    def density(self, strays: Floats) -> Curve:
        """From each pair's probability of being background. It covers both signs of t1 − t2."""
        knots = self._hats.knots
        areas = np.diff(knots, prepend=0) + np.diff(knots, append=knots[-1])
        # Half a pair more, so that no region is taken to be free of background for certain.
        counts = self._hats.sums(strays) + 0.5 / len(knots)
        values = counts / areas
        if self._flat_centre:
            values[:2] = counts[:2].sum() / areas[:2].sum()
        return Curve(knots, values / counts.sum())


def _knots(apart: Floats, number: int, first: float, spacing: float) -> Floats:
    """Even steps and quantiles for the bulk, and steps of two for what lies far out."""
    quantiles = np.quantile(apart, np.r_[np.arange(1, number) / number, 0.99])
    end = max(float(apart.max()), spacing)
    start = max(quantiles[-1] / number, first) if number > 1 else max(first, 4 * spacing)
    ladder = start * 2.0 ** np.arange(max(math.ceil(math.log2(end / start)), 0))
    wanted = np.r_[first, quantiles[:-1], quantiles[-1] * np.arange(1, number) / number, ladder]
    knots = [0.0]
    for knot in np.sort(wanted[(wanted >= first) & (wanted <= end - spacing)]):
        if len(knots) == 1 or knot - knots[-1] >= max(spacing, knot / (4 * number)):
            knots.append(knot)
    return np.array([*knots, end])
