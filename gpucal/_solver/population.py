"""The one rule for the spread of a block of unknowns, from noisy estimates of them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Vector, totals

# An estimate more standard deviations out than this is not of the population.
_OUTLIER = 4.0
# Huber's scale estimate: squared pulls are capped at 2², which leaves a Gaussian this mean.
_CAP, _CAPPED_MEAN = 4.0, 0.9205
_MOST_STEPS = 100


class Population(NamedTuple):
    """A Gaussian around zero, with outliers."""

    variance: float
    # The standard error of the variance.
    error: float = 0.0

    @property
    def expected_variance(self) -> float:
        """Where the data hardly show the variance, it is taken to be as large as its error."""
        return self.variance + self.error**2 / (self.variance / 2 + self.error + 1e-300)

    def excess(self, estimates: Vector, noise: Vector) -> Vector:
        """The further variance that each outlier needs; zero for the others."""
        allowed = _OUTLIER**2 * (self.variance + noise)
        return np.maximum(estimates**2 - allowed, 0.0)


def fit_population(
    estimates: Vector,
    noise: Vector,
    start: Population | None = None,
    *,
    counted: Vector | float = 1.0,
) -> Population:
    """Robust maximum likelihood for estimate ~ N(0, variance + noise), by Fisher scoring.

    At the solution, the variance is the sum of the shrunk estimates' squares over their effective
    degrees of freedom (Fellner and Schall).
    """
    squares = estimates**2
    found = start or Population(totals(squares)[0] / len(squares))
    for _ in range(_MOST_STEPS):
        total = found.variance + noise
        precision, capped = counted / total, np.minimum(squares, _CAP * total)
        # Scaled, so that the squares of the precisions cannot overflow.
        scale = found.variance + found.error or 1 / totals(precision)[0]
        say = (scale * precision) ** 2
        information, score = totals(say, say * (capped / _CAPPED_MEAN - noise))
        before = found
        found = Population(max(score / information, 0.0), scale * math.sqrt(2 / information))
        if abs(found.variance - before.variance) < 0.1 * (found.variance + found.error):
            break
    return found


def group_medians(values: Floats, group: Array) -> Floats:
    if not group.any():
        return np.full(len(values), np.median(values))
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[group]
