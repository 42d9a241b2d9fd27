"""Background without a peak: in all the pairs, or in those of some channels."""

from __future__ import annotations

import math

import numpy as np

from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._checks.tails import tail_ratio
from gpucal._checks.window import window_edge

# A Gaussian has 3, a triangle 2.4 and a flat distribution 1.8.
_FLAT_KURTOSIS = 2.6


def no_peak_at_all(evidence: Evidence) -> Finding | None:
    some = evidence.excerpt
    used = some.freedom > 0.8
    if (count := np.count_nonzero(used)) < 50 or evidence.spread < NEGLIGIBLE:
        return None
    squares = some.residual[used] ** 2
    variance = float(squares.mean())
    # Constants that narrow the pairs have found a peak, whatever its shape.
    if variance < 0.6 * float(np.mean(some.raw[used] ** 2)) or not variance:
        return None
    is_flat = np.mean(squares**2) / variance**2 < min(_FLAT_KURTOSIS, 3 - 3 * math.sqrt(24 / count))
    if not is_flat or evidence.tick**2 > variance:
        return None
    if not evidence.separation and tail_ratio(evidence) > 1:  # a peak shows, over heavy tails
        return None
    # A robust fit may have found a small, sharp peak on top.
    if evidence.separation and evidence.core**2 < variance / 10 and evidence.signal_share > 0.02:
        return None
    remedy = "Check" if evidence.separation else "Try --robust, check"
    return Finding(
        "no_peak",
        "the residuals are flat-topped, as background alone would be: no peak was found, so the "
        f"constants may mean nothing. {remedy} s12 and the window, or use more or cleaner pairs",
        evidence.everyone,
    )


def channels_without_peak(evidence: Evidence) -> Finding | None:
    """They have pairs enough, but a robust fit finds no signal there, or only a very wide one."""
    separation, problem = evidence.separation, evidence.problem
    if separation is None:
        return None
    expected = problem.counts * max(evidence.signal_share, 0.1)
    alone = np.bincount(separation.parts)[separation.parts] == 1
    # Channels that lie far out together still have a peak with each other.
    loose = alone | ~problem.main_part(separation.parts)
    is_busy = expected > THIN_PAIRS * evidence.sharing
    lost = loose & (separation.signal < expected / 3) & is_busy
    # Among many accidentals, a few agree by chance.
    lost |= (separation.signal < np.minimum(expected / 5, 2 * THIN_PAIRS)) & is_busy
    edge, width = window_edge(evidence), np.sqrt(separation.mixture.variance)
    if edge is not None:
        lost |= (width > max(edge / 4, 5 * evidence.core)) & (problem.counts >= THIN_PAIRS)
    if (thin := lost & (separation.signal < THIN_PAIRS - 0.5)).any() and evidence.sharing > 1.1:
        # A few stray hits in bright events make many pairs, and say nothing of a peak.
        lost &= ~thin | (evidence.sample(thin, 1000).events_by_channel() >= THIN_PAIRS)
    if not lost.any():
        return None
    window = "the window" if edge is None else f"the window of {edge:.3g} ns"
    return Finding(
        "no_peak",
        f"no peak was found for {{channels}}: they may be noisy, or their peak may lie outside "
        f"{window}. Pair the hits again with a wider --window, or leave these channels out",
        worst_first(lost, expected),
        status="unlinked",
    )
