"""The density of background over |t1 − t2|, from the pairs that lie beside the peak.

Under the peak nothing tells background from signal, and a density that was fitted there could
take the signal's shape. So only pairs in the sidebands are counted, and each range of t1 − t2 is
corrected for the share of the links on which the peak hides it.

Histograms are those of ``mixture.py``, and lengths are in their unit.
"""

import math

import numpy as np

from gpucal._backends.mixture import CENTRES, EDGES
from gpucal._backends.model import Curve
from gpucal._base.types import Array, Floats
from gpucal._solver.problem import sums_by

_PAIRS_A_KNOT, _MOST_KNOTS = 30, 32
# Where less than this share is in view, the density is carried on from farther out.
_LEAST_VIEW = 0.15


def hat_sums(knots: Floats, places: Array, values: Floats) -> Floats:
    """Each value is shared between the two knots around its place."""
    place = np.interp(places, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(np.intp), len(knots) - 2)
    upper = values * (place - below)
    return sums_by(np.r_[below, below + 1], np.r_[values - upper, upper], len(knots))


def fit_background(
    strays: Floats, pairs: Floats, finest: float, centres: Floats | None = None, reach: float = 0.0
) -> tuple[Curve, float]:
    """The density, and the number of all strays.

    The histograms are of the strays that were seen, of all pairs, and of the centres of the peaks
    that hide those within ``reach``. No detail is smaller than ``finest``.
    """
    bins = slice(int(np.flatnonzero(pairs)[-1]) + 1)
    edges, places = EDGES[: bins.stop + 1], CENTRES[bins]
    knots, widths = _knots(strays[bins], edges, finest), 2 * np.diff(edges)
    areas = hat_sums(knots, places, widths) + 1e-300
    view = np.ones(len(knots))
    if centres is not None and centres.any():
        centre, share = CENTRES[centres > 0, None], centres[centres > 0] / centres.sum()
        hidden = sum(np.diff(edges.clip(c - reach, c + reach)) for c in (centre, -centre))
        view = (1 - hat_sums(knots, places, np.einsum("i,ik", share, hidden)) / areas).clip(0, 1)
    borrowed = np.maximum(_LEAST_VIEW - view, 0)
    values = hat_sums(knots, places, strays[bins]) / areas / (view + borrowed)
    for knot in np.flatnonzero(borrowed[:-1])[::-1]:
        values[knot] += values[knot + 1] * borrowed[knot] / _LEAST_VIEW
    # Half a pair more, so that no range is taken to be free of background for certain.
    values += 0.5 / len(values) / areas
    total = float((np.interp(places, knots, values) * widths).sum())
    return Curve(knots, values / total), total


def _knots(strays: Floats, edges: Floats, finest: float) -> Floats:
    """Even steps and quantiles for the bulk, and steps of two for what lies far out."""
    number = int(np.clip(strays.sum() / _PAIRS_A_KNOT, 1, _MOST_KNOTS))
    shares, below = np.arange(1, number) / number, np.r_[0, np.cumsum(strays + 1e-9)]
    *quantiles, bulk = np.interp(np.r_[shares, 0.99] * below[-1], below, edges)
    start, end = max(bulk / number, 4.0), float(edges[-1])
    doublings = start * 2.0 ** np.arange(max(math.ceil(math.log2(end / start)), 0))
    knots = [0.0]
    for knot in np.sort(np.r_[quantiles, bulk * shares, doublings]).tolist():
        # Two knots are never within one bin.
        if max(finest, (1 + knot) / 15) <= min(knot - knots[-1], end - knot):
            knots.append(knot)
    return np.array([*knots, end])
