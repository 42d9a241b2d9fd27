"""Channels whose residuals are wider than the others', once all shifts are taken out."""

from __future__ import annotations

import numpy as np

from gpucal._backends.cells import Binning, Screening
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.score_test import CAP
from gpucal._solver.problem import reciprocal, sums_by

# What a channel adds to the mean of its capped squared pulls, to be wide: about 1.7 widths.
_WIDE = 1.5
_QUOTA = 1000


def too_wide(evidence: Evidence, bar: float) -> Floats:
    """For each channel with significantly wide residuals, their width over the usual one."""
    if evidence.separation is None:
        return np.zeros(evidence.size)
    mixture, counts = evidence.separation.mixture, evidence.problem.counts
    variance = np.maximum(mixture.variance + np.median(mixture.variance), mixture.least_variance)
    # Accidentals hide a wider peak among all pairs, and the peak does not show a hot channel.
    of_peak = variance / _usual(variance)
    is_wide = (of_peak > 1 + _WIDE) & _is_sure(of_peak, evidence.fit.signal / evidence.sharing, bar)
    return np.asarray(np.sqrt(np.maximum(of_peak * is_wide, _of_all_pairs(evidence, counts, bar))))


def _usual(values: Floats) -> float:
    """A detector may have kinds of channel, so the usual one is among the wider."""
    return float(np.quantile(values, 0.75, method="lower"))


def _is_sure(ratio: Floats, pairs: Floats, bar: float) -> Array:
    ratio = np.maximum(ratio, 1)
    return np.asarray(pairs * (ratio - 1 - np.log(ratio)) > bar**2)


def _of_all_pairs(evidence: Evidence, counts: Array, bar: float) -> Floats:
    """Pulls are capped, so that the share of pairs far out counts, and not how far they are."""
    cap, backend = CAP * evidence.core, evidence.problem.backend
    sums = backend.cell_sums(
        evidence.fit.state.unknowns, Binning(evidence.everyone, 1), Screening(cap)
    )
    score = np.asarray(sums.pull_square / sums.weight_square) / evidence.core**2
    usual = max(_usual(score), 0.5)

    def stands_out(score: Floats, pairs: Array) -> Array:
        is_large = score > usual + _WIDE * (1 - usual / CAP**2)
        return np.asarray(is_large & _is_sure(score / usual, pairs / evidence.sharing, bar))

    if not (wide := stands_out(score, counts)).any():
        return np.zeros(evidence.size)
    # A partner of a wide channel is cleared if it is narrow without the pairs of a wider one.
    some, rank = evidence.sample(wide, _QUOTA), score * wide
    ends = some.ends
    own, pulls = rank[ends] >= rank[ends[::-1]], np.array([some.residual / evidence.core] * 2)
    alone, capped, squares = (
        sums_by(ends[own], values[own], evidence.size)
        for values in (np.ones(ends.shape), np.minimum(pulls**2, CAP**2), pulls**2)
    )
    wide &= stands_out(capped * reciprocal(alone), alone)
    return np.asarray(wide * np.maximum(squares * reciprocal(alone) / max(usual, 1), 1))
