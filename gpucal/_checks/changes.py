"""Offsets that change along the rows: drift, jumps, and boards that differ between files.

The fit's sums over slices of the rows show cheaply whether anything may have changed. Only then
is a sample solved slice by slice, to name the channels that moved and not their partners.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gpucal._base.types import Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.slices import Slices
from gpucal._machines.vectors import Vector, summed, totals

REMEDY = "use --by with a column that orders the pairs, or calibrate the parts of the run apart"
# A change matters from this share of a pair's resolution.
_MATTERS = 0.35
# χ² beyond what the luckiest of all channels and slices reaches: to look closer, and to report.
_SCREEN, _CLEAR = 2.0, 14.0
# χ² that puts a channel among those looked at, and among those named, once there is a change.
_CANDIDATE, _NAMED = 6.0, 18.0
_SAMPLE_PAIRS, _LEAST_QUOTA = 400_000, 80
# In a larger detector, channels that show nothing are taken to stand still.
_MOST_FREE = 4000
# On either side of a change. Fewer may be accidentals that agree by chance.
_LEAST_PAIRS = 6


def changing_offsets(evidence: Evidence) -> Finding | None:
    sums, cuts = evidence.fit.sums, evidence.problem.cuts
    if not cuts or (evidence.spread < NEGLIGIBLE and not evidence.separation):
        return None
    luckiest = 2 * math.log(2 * len(cuts) * evidence.size)
    variance = np.maximum(evidence.variances, max(evidence.fit.variance, 1e-300)) * evidence.sharing
    surprise = scatter_of_slices(
        sums.weights, sums.pulls, variance, least=_MATTERS / 6 * evidence.core
    )
    if evidence.separation:
        surprise = np.maximum(surprise, _lost_signal(evidence))
    if surprise.max() < luckiest + _SCREEN and not _signal_share_varies(evidence):
        return None

    free = np.full(evidence.size, evidence.size <= _MOST_FREE) | (surprise > _CANDIDATE)
    quota = max(_SAMPLE_PAIRS / max(int(free.sum()), 1), _LEAST_QUOTA)
    if not len(some := evidence.sample(free, quota)):
        return None
    slices = Slices(evidence, some, free)
    if slices.seen().chi_square.max() < luckiest + _CLEAR:
        return None
    change = slices.solved()
    chi_square = change.chi_square * (change.size > _MATTERS * evidence.core)
    is_clear = (chi_square > luckiest + _CLEAR) & (change.pairs > _LEAST_PAIRS)
    if not is_clear.any():
        return None
    # Once some change is certain, less evidence will do for others of its size.
    is_like = (chi_square > _NAMED) & (change.size > np.median(change.size[is_clear]) / 2)
    rows = worst_first(is_clear | is_like, change.size)
    clearest = int((chi_square * is_clear).argmax())
    return Finding(
        "offsets_change",
        f"the offsets of {{channels}} change against the others, the worst by at least "
        f"{evidence.amount(change.size[rows[0]])}, most clearly "
        f"{_where(evidence, change.start[clearest], change.stop[clearest])}. A drift or a jump "
        f"widens the peak or makes a second peak, and no one constant is right; {REMEDY}",
        rows,
    )


def scatter_of_slices(
    weights: Sequence[Vector], pulls: Sequence[Vector], variance: Floats, least: float
) -> Floats:
    """How unlike each channel's mean residuals are, if their RMS is at least so large.

    The χ² is converted to one degree of freedom (Wilson and Hilferty).
    """
    total = summed(weights) + 1e-300
    between = summed(p * p / (w + 1e-300) for w, p in zip(weights, pulls, strict=True))
    between -= summed(pulls) ** 2 / total
    freedom = np.maximum(summed(weight > 0 for weight in weights) - 1, 1)
    ratio = np.cbrt(between / variance / freedom)
    z = (ratio - 1 + 2 / 9 / freedom) * np.sqrt(4.5 * freedom)
    return np.asarray(z**2 * ((z > 0) & (between > least**2 * total)))


def _lost_signal(evidence: Evidence) -> Floats:
    """A robust fit rejects the pairs after a jump, so a slice lacks them. The χ² of that lack."""
    fit, vector = evidence.fit, evidence.problem.backend.vector
    signal, for_weight = vector(fit.signal), vector(fit.signal / (fit.weight + 1e-300))
    rejected, worst = vector(evidence.problem.counts - fit.signal), 0.0
    slices = [weight * for_weight for weight in fit.sums.weights]
    sizes = totals(*slices)
    for found, size in zip(slices, sizes, strict=True):
        expected = signal * (size / (sum(sizes) + 1e-300)) + 1e-9
        deviance = 2 * (expected - found + found * np.log(found / expected + 1e-300))
        # A channel that was merely silent has no rejected pairs to make up for the lack.
        lacks = (found < 0.7 * expected) & (expected - found < 2 * rejected)
        worst = np.maximum(worst, deviance * lacks)
    return np.asarray(worst / evidence.sharing)


def _signal_share_varies(evidence: Evidence) -> bool:
    """Many channels that jump together show in this, even if each has few pairs."""
    if not evidence.separation:
        return False
    some = evidence.excerpt
    part = np.searchsorted(evidence.problem.cuts, some.row, side="right")
    excess = np.bincount(part, some.signal - some.signal.mean())
    variance = np.bincount(part) * some.signal.var() * evidence.sharing + 1
    return bool((excess**2 / variance).max() > 25)


def _where(evidence: Evidence, start: int, stop: int) -> str:
    ends = [0, *evidence.problem.cuts, evidence.problem.census.pairs]
    inputs = evidence.origin.input_starts

    def place(row: int) -> str:
        at_input = f" (the start of input {inputs.index(row) + 1})" if row in inputs else ""
        return f"pair {row:,}{at_input}"

    if start == 0 or ends[stop] == ends[-1]:
        return f"near {place(ends[start or stop])}"
    return f"between {place(ends[start])} and {place(ends[stop])}"
