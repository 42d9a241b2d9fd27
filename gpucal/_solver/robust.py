"""The course of a robust fit: narrow the peak, settle, rescue lost channels, then hold still."""

from __future__ import annotations

import math

import numpy as np

from gpucal._backends.base import Sums
from gpucal._base.types import Array, Floats
from gpucal._solver.peak import Peak, fit_peak, is_flat_topped, quantile
from gpucal._solver.problem import Problem
from gpucal._solver.profiles import strongest_peak

_ROUNDS_PER_WIDTH = 12
_MOST_RESCUES = 5


class PeakSearch:
    """The peak that weights the pairs.

    It starts as wide as all residuals and halves once the offsets have followed, so that
    channels far from the rest are carried along rather than mistaken for background.
    """

    def __init__(self, problem: Problem, sums: Sums, tol: float) -> None:
        self._problem = problem
        # On quantised times, a peak narrower than a tick would lock on to one tick.
        self._narrowest = max(problem.backend.tick() / 2, min(10 * tol, 1e-3))
        self._rounds = self._rescues = 0
        self.narrowing, self._looked_deeper, self._force_to = True, False, math.inf
        fitted = fit_peak(sums.histogram, problem.fitted, self._narrowest)
        spread = math.sqrt(sums.moments[1] / problem.census.pairs)
        self.peak = Peak(max(fitted.width, spread / 2), fitted.background)

    def update(self, sums: Sums, step: Floats, freedom: float) -> bool:
        """Refit after a round that moved the offsets by ``step``. Says whether all has settled."""
        width = self.peak.width
        fitted = fit_peak(sums.histogram, freedom, self._narrowest)
        moved = float(np.quantile(np.abs(step), 0.9)) / width
        self._rounds += 1
        forced = width > self._force_to
        followed = moved < (0.02 if forced else 0.1) or self._rounds >= _ROUNDS_PER_WIDTH
        lowest = max(width / 2, self._narrowest) if followed else width
        if followed:
            self._rounds = 0
        self.narrowing = forced or fitted.width < 0.8 * lowest
        self.peak = Peak(lowest if self.narrowing else fitted.width, fitted.background)
        if forced:
            self.peak = Peak(lowest, 0.4 / lowest)  # as high as the peak, to seek the mode
        if lowest <= self._force_to:
            self._force_to = math.inf
        return moved < 0.003 and abs(self.peak.width / width - 1) < 0.003

    def look_deeper(self, sums: Sums) -> bool:
        """Narrow on by force, once, if the true peak may lie off centre in a broad background."""
        if self._looked_deeper or not self.sees_only_background(sums):
            return False
        self._looked_deeper, self._force_to = True, max(self.peak.width / 12, self._narrowest)
        return True

    def sees_only_background(self, sums: Sums) -> bool:
        resolved = self.peak.width > 2 * self._narrowest
        return resolved and is_flat_topped(sums.histogram, self.peak)

    def rescue(self, offsets: Floats, sums: Sums) -> bool:
        """Move channels whose pairs mostly fall outside the peak to a better one, in place."""
        problem = self._problem
        rows = np.flatnonzero(poorly_accepted(problem, sums, 0.5))
        self._rescues += 1
        if not len(rows) or self._rescues > _MOST_RESCUES:
            return False
        reach = quantile(sums.histogram, 1)
        shift, crowd = strongest_peak(problem.backend, offsets, rows, reach, self.peak.width)
        accepted = accepted_pairs(problem, sums)[rows]
        better = (crowd > 1.5 * accepted + 4) & (np.abs(shift) > 2 * self.peak.width)
        offsets[rows[better]] += shift[better]
        return bool(better.any())


def accepted_pairs(problem: Problem, sums: Sums) -> Floats:
    """How many of each channel's pairs count as signal."""
    return np.asarray(problem.counts * sums.weight / problem.before.weight)


def background_share(problem: Problem, sums: Sums) -> float:
    return float(1 - sums.weight.sum() / problem.before.weight.sum())


def has_background(problem: Problem, sums: Sums) -> bool:
    """More than the tails of a clean peak account for."""
    return background_share(problem, sums) > 0.02


def poorly_accepted(problem: Problem, sums: Sums, factor: float) -> Array:
    """Channels whose share of signal is significantly below ``factor`` times the usual one."""
    share = sums.weight / problem.before.weight
    usual = float(np.median(share))
    noise = np.sqrt(usual * max(1 - usual, 0.05) / problem.counts)
    return np.asarray((share < factor * usual) & (share < usual - 4 * noise))
