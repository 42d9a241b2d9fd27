"""When the score tests and the tests of the goodness of fit speak up."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from gpucal._machines.vectors import Vector

# The chance that a family of tests finds something in a healthy fit.
FALSE_ALARMS = 1e-4
# The chance that a screen asks for a closer look, which costs only time.
FALSE_LEADS = 3e-3
# The chance that a test names one channel too many, once its finding is certain.
FALSE_COMPANY = 0.05
# As a share of a pair's resolution. What moves hits by less is no finding.
LEAST_EFFECT = 0.1


def critical_value(tests: float, chance: float = FALSE_ALARMS) -> float:
    """The χ² of one degree of freedom that the luckiest of so many tests exceeds by this chance."""
    return NormalDist().inv_cdf(chance / 2 / max(tests, 1)) ** 2


def as_one_degree(chi_square: Vector, freedom: Vector) -> Vector:
    """The χ² of one degree of freedom that is as unlikely (Wilson and Hilferty); zero if low."""
    freedom = np.maximum(freedom, 1)
    z = (np.cbrt(chi_square / freedom) - 1 + 2 / 9 / freedom) * np.sqrt(4.5 * freedom)
    return np.maximum(z, 0) ** 2


def stood_still(own: Vector, common: Vector, variance: Vector) -> Vector:
    """Which of the ``own`` estimates are clearly nearer to zero than to the ``common`` one."""
    return (own - common) ** 2 - own**2 > 9 * variance
