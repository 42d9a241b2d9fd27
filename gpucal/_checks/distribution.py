"""The distribution of Δ over a stream of any length."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Floats
from gpucal._checks.peak import fit_peak, residual_histogram

_MOST_KEPT = 1 << 20


class Core(NamedTuple):
    """A Gaussian fitted over flat background."""

    centre: float
    width: float
    area: float


class Distribution:
    """Exact moments of all values, and a bounded random sample for fits and plots."""

    def __init__(self) -> None:
        self.count, self._mean, self._square = 0, 0.0, 0.0
        self.sample = np.empty(0)
        self._kept_share, self._random = 1.0, np.random.default_rng(0)

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        shift, before = float(values.mean()) - self._mean, self.count
        self.count += len(values)
        self._mean += shift * len(values) / self.count
        self._square += len(values) * (float(values.var()) + shift**2 * before / self.count)
        self.sample = np.append(self.sample, self._thinned(values, self._kept_share))
        while len(self.sample) > _MOST_KEPT:
            self.sample = self._thinned(self.sample, 0.5)
            self._kept_share /= 2

    def _thinned(self, values: Floats, share: float) -> Floats:
        return values if share == 1 else values[self._random.random(len(values)) < share]

    @property
    def resolution(self) -> float:
        """σ(Δ)/√2."""
        return math.sqrt(self._square / self.count / 2)

    def core(self, tick: float = 0.0) -> Core:
        centre, narrowest = float(np.median(self.sample)), max(tick / 2, 1e-9)
        for _ in range(8):
            distance = self.sample - centre
            peak = fit_peak(residual_histogram(distance), 0, narrowest)
            weight = peak.probability(distance / peak.width)
            shift = float(np.average(distance, weights=weight))
            centre += shift
            if abs(shift) < 0.01 * peak.width:
                break
        return Core(centre, peak.width, float(weight.sum()) / self._kept_share)
