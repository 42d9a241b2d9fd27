"""The distribution of Δ over a stream of any length.

A pair has no order, so the sign of Δ means nothing, and every width is taken about zero.
"""

from __future__ import annotations

import math

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Floats
from gpucal._checks.peak import Core, fit_core

_MOST_KEPT = 1 << 20


class Distribution:
    """The exact RMS of all values, and a bounded random sample of |Δ| for fits and plots."""

    def __init__(self) -> None:
        self.count, self._square = 0, 0.0
        self.sample = np.empty(0)
        self._kept_share, self._random = 1.0, np.random.default_rng(0)

    def add(self, values: Floats) -> None:
        self.count += len(values)
        self._square += dot(values, values)
        self.sample = np.append(self.sample, np.abs(self._thinned(values, self._kept_share)))
        while len(self.sample) > _MOST_KEPT:
            self.sample = self._thinned(self.sample, 0.5)
            self._kept_share /= 2

    def _thinned(self, values: Floats, share: float) -> Floats:
        return values if share == 1 else values[self._random.random(len(values)) < share]

    @property
    def resolution(self) -> float:
        """RMS(Δ)/√2."""
        return math.sqrt(self._square / self.count / 2)

    def core(self, tick: float = 0.0) -> Core:
        width, area = fit_core(self.sample, narrowest=max(tick / 2, 1e-9))
        return Core(width, area / self._kept_share)
