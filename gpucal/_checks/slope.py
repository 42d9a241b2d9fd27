"""The score test for a term that all channels share, in proportion to some value of each pair."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.sample import core_width
from gpucal._checks.shifts import Graph
from gpucal._checks.significance import FALSE_LEADS, critical_value
from gpucal._data.origin import EXCERPT_BLOCK

# About so many are tried in a fit.
_TERMS = 10
_LEAST_PAIRS = 30


class Slope(NamedTuple):
    # Residuals grow by this much for each unit of the value.
    value: float
    # The width of their core with the term, over that without.
    narrowing: float
    # The term's RMS.
    effect: float


def residual_slope(
    evidence: Evidence, values: Floats, guesses: tuple[float, ...] = ()
) -> Slope | None:
    """The slope of the excerpt's residuals, if it is significant.

    ``values`` changes sign with the order of a pair's hits, and is zero where it is unknown.
    """
    some = evidence.excerpt
    residual, weight = some.residual, some.weight * (some.freedom > 0) * (values != 0)
    used = weight > 0
    if np.count_nonzero(used) < _LEAST_PAIRS:
        return None
    # Outliers must neither hide a slope nor make one.
    pull = weight * residual.clip(-3 * evidence.core, 3 * evidence.core)
    terms = pull * values
    if terms.sum() ** 2 < critical_value(1, FALSE_LEADS) * dot(terms, terms) + 1e-300:
        return None
    size = math.sqrt(np.average(values**2, weights=weight))
    if np.count_nonzero(used) > 3 * evidence.size:  # else the offsets would take up too much
        graph = Graph(some.first, some.second, np.ones(evidence.size, bool))
        values = values - graph.differences(graph.solve(values, weight))
    information = dot(weight, values**2)
    if information < 1e-4 * size**2 * weight.sum():  # the offsets mimic the term
        return None
    if _significance(evidence, pull * values) < critical_value(_TERMS):
        return None

    def width(slope: float) -> float:
        return core_width((residual - slope * values)[used]) + 1e-300

    plain = some.given * used * values
    tried = dot(weight * values, residual) / information, dot(plain, residual) / dot(plain, values)
    slope = min((*tried, *guesses), key=width)
    for _ in range(8):
        # Background that a robust fit rejects stays rejected, unless the slope changes the peak.
        kept = some.given * used if width(slope) < 0.8 * width(0) else weight
        kept = kept / (1 + ((residual - slope * values) / (4 * width(slope))) ** 2) ** 2
        slope = dot(kept * values, residual) / (dot(kept, values**2) + 1e-300)
    return Slope(slope, width(slope) / width(0), abs(slope) * size)


def slope_of_rejected(evidence: Evidence, values: Floats) -> Slope | None:
    """The slope that turns what a robust fit rejects into a peak as sharp as the one it found.

    A large missing term can leave that fit on a chance peak, whose pairs show no slope.
    """
    some = evidence.excerpt
    if evidence.signal_share > 0.5 or len(some) < max(3 * evidence.size, _LEAST_PAIRS):
        return None
    graph, weight = Graph(some.first, some.second, np.ones(evidence.size, bool)), some.given
    for _ in range(4):
        residual, term = (
            one - graph.differences(graph.solve(one, weight)) for one in (some.residual, values)
        )
        slope = dot(weight * term, residual) / (dot(weight, term**2) + 1e-300)
        width = core_width(left := residual - slope * term) + 1e-300
        weight = some.given / (1 + (left / (4 * width)) ** 2) ** 2
    narrowing = width / (core_width(residual) + 1e-300)
    is_sharp = narrowing < 0.5 and width < 1.5 * evidence.core
    return Slope(slope, narrowing, math.inf) if is_sharp else None


def _significance(evidence: Evidence, terms: Floats) -> float:
    """The χ² of their sum. Neighbouring rows may be correlated."""
    starts = np.flatnonzero(np.diff(evidence.excerpt.row // EXCERPT_BLOCK, prepend=-1))
    in_runs = np.add.reduceat(terms - terms.mean(), starts)
    return float(terms.sum()) ** 2 / (max(dot(terms, terms), dot(in_runs, in_runs)) + 1e-300)
