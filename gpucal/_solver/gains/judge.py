"""Which kind of noise the charges have, judged from a plain fit of ln(q₁/q₂)."""

from __future__ import annotations

import numpy as np

from gpucal._base.types import Floats
from gpucal._solver.gains.charges import Charges, core_variance
from gpucal._solver.gains.noise import OUTLYING, Counts, Ratios, deviance, is_charge

# Counting biases ln(q₁/q₂) by about half the variance of a hit's ln q: 1% at this variance.
_DIM = 0.02
# The same, for light of which a share of the charges may be zero.
_VERY_DIM, _SOME_ZEROS = 0.06, 0.005
# Whole numbers that scatter more than this many times as much as counts would are no counts.
_MOST_DISPERSION = 3.0
_HIGHEST_THRESHOLD = 30
# A pair has no more say than one this many times as bright as the median.
_BRIGHTEST = 4.0
# The median of χ² with one degree of freedom.
_MEDIAN = 0.455


def judge_noise(sample: Charges, robust: bool) -> Counts | Ratios | None:
    """None if ln(q₁/q₂) can be fitted just as times are."""
    lit = sample.lit()
    squares = lit.log_residuals() ** 2
    if not len(squares) or (variance := core_variance(squares) / 2) < _DIM:
        return None
    charges = np.append(sample.q1, sample.q2)
    scatter, step = core_variance(deviance(lit)), _common_step(charges[charges > 0])
    whole = scatter < _MOST_DISPERSION * step
    zeros = np.mean((charges <= 0) & is_charge(charges))
    if whole or (zeros > _SOME_ZEROS and variance > _VERY_DIM):
        unit = step if whole else scatter
        threshold = _threshold(np.rint(charges[charges >= 0] / unit)) if whole else 0
        ceiling = _BRIGHTEST * float(np.median(lit.q1 + lit.q2)) / unit
        dispersion = max(_trimmed(deviance(lit) / unit), 1.0)
        return Counts(unit, whole, threshold, ceiling, dispersion, robust)
    # So wide a scatter has the shape of the counts behind it, and no peak for a robust fit to find.
    if robust and np.median(squares) / _MEDIAN / 2 > _VERY_DIM:
        return Ratios(_trimmed(squares))
    return None


def _trimmed(squares: Floats) -> float:
    """Their mean, without outliers."""
    mean = core_variance(squares)
    for _ in range(5):
        mean = float(squares[squares <= OUTLYING**2 * mean].mean())
    return mean


def _common_step(charges: Floats) -> float:
    """The step of which nearly all of these positive charges are multiples, or zero."""
    values = np.unique(charges)
    step = float(np.diff(values[:100], prepend=0).min())
    whole = np.abs(charges / step - np.rint(charges / step)) < 1e-3
    return step if whole.mean() > 0.99 else 0.0


def _threshold(counts: Floats) -> int:
    """The least count that is not far rarer than the next, or than most.

    A cut above the true one is exact too, so a few stray values below it do no harm.
    """
    often = np.bincount(counts.clip(max=_HIGHEST_THRESHOLD + 1).astype(np.int64), minlength=2)
    usual = np.flatnonzero((often[:-1] > 0) & (10 * often[:-1] >= often[1:]))
    return int(usual[0]) if len(usual) else 0
