"""Each channel's status, and the reasons to doubt a fit."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from gpucal._backends.graph import link_labels
from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._solver.fit import Fit
from gpucal._solver.peak import free_counts, quantile
from gpucal._solver.problem import Problem
from gpucal._solver.profiles import has_two_peaks
from gpucal._solver.robust import accepted_pairs, has_background, poorly_accepted

THIN_PAIRS = 10
_WIDE_VARIANCE = 2.5
_TWO_PEAK_VARIANCE = 1.8
# Residuals below a picosecond are what the solver left, not features of the data.
_NEGLIGIBLE = 1e-3
_HEAVY_TAILS = 1.25

MEANINGS = {
    "thin": f"too few usable pairs, as a rule under {THIN_PAIRS}",
    "wide": "residuals far wider than the other channels'",
    "two_peaks": "two peaks in the residuals, so no one constant is right",
    "unlinked": "hardly any pairs in the peak tie them to the rest of their group",
    "dead": "in the starting calibration but in no pair, so without a constant",
}


def channel_status(problem: Problem, fit: Fit) -> Array:
    sums, counts = fit.sums, problem.counts
    status = np.full(problem.size, "ok", "U11")
    status[(accepted_pairs(problem, sums) < THIN_PAIRS - 0.5) | fit.doubted] = "thin"
    enough = counts >= THIN_PAIRS
    if fit.peak is not None:
        width = fit.peak.width
        wide = poorly_accepted(problem, sums, 0.7) & enough
        suspect = poorly_accepted(problem, sums, 0.85) & enough
        reach = np.full(problem.size, quantile(sums.histogram, 1))
    else:
        variance = sums.square / sums.weight * counts / np.maximum(counts - 1, 1)
        usual = float(np.median(variance[enough])) if enough.any() else 0.0
        width = max(math.sqrt(usual), _NEGLIGIBLE)
        ratio = np.maximum(variance / width**2, 1)
        significant = enough & (counts * (ratio - 1 - np.log(ratio)) > 30)
        wide = significant & (ratio > _WIDE_VARIANCE)
        suspect = significant & (ratio > _TWO_PEAK_VARIANCE)
        reach = 6 * np.sqrt(variance)
    status[wide] = "wide"
    if len(rows := np.flatnonzero(suspect)):
        offsets = fit.unknowns[: problem.size]
        status[rows[has_two_peaks(problem.backend, offsets, rows, reach[rows], width)]] = (
            "two_peaks"
        )
    if fit.peak is not None:
        cut_off = ~problem.main_part(_linked_by_signal(problem, fit))
        status[cut_off & (status == "ok")] = "unlinked"
    return status


def _linked_by_signal(problem: Problem, fit: Fit) -> Array:
    backend = problem.backend
    if has_background(problem, fit.sums) and (problem.chainlike or problem.size < 500):
        first, second, weight = backend.edges()
        if weight is not None and len(weight) < 1.5 * problem.size:
            # Along a chain, one link that settled on a few accidentals shifts all beyond it.
            firm = weight > max(1.5 * problem.mean_weight, np.median(weight) / 4)
            return link_labels(problem.size, first, second, firm)
    return backend.labels(accepted_only=True)


def status_warnings(channels: Array, status: Array) -> Iterator[str]:
    flagged = Counter(status[status != "ok"].tolist())
    for name, meaning in MEANINGS.items():
        if count := flagged[name]:
            subject = f"{count:,} channels are" if count > 1 else "1 channel is"
            yield f"{subject} marked {name} ({meaning}): {some_of(channels[status == name])}"


def plain_mean_warnings(problem: Problem, fit: Fit) -> Iterator[str]:
    """Where plain means are a poor estimator."""
    variance = fit.variance(problem)
    spread = math.sqrt(variance / problem.mean_weight)
    free = free_counts(fit.sums.histogram, problem.fitted)
    if spread < _NEGLIGIBLE or free.sum() < 1:
        return
    # The lowest quarter and half of |r| give a Gaussian's σ, whatever lies in the tails.
    core = min(quantile(free, 0.25) / 0.3186, quantile(free, 0.5) / 0.6745)
    chance = 1 + 5 / math.sqrt(free.sum())
    # A coarse clock piles residuals up near zero without any tail.
    if spread > _HEAVY_TAILS * chance * core and spread > problem.backend.tick():
        yield (
            f"the residuals have heavy tails (standard deviation {spread:.3g}, core {core:.3g}), "
            "which pull plain means off; use --robust"
        )
    error = math.sqrt(variance * np.mean(1 / fit.sums.weight))
    offsets = fit.unknowns[: problem.size]
    scatter = math.sqrt(float((offsets**2).sum()) / problem.fitted)
    # The fitted scatter includes the errors: below √2 times them, no calibration is as good.
    # Far below them, the pairs were corrected already, and the constants change nothing.
    if 0.2 * error < scatter < math.sqrt(2) * error:
        yield (
            f"the constants are no better determined (typical error {error:.3g}) than their own "
            f"spread ({scatter:.3g}), so applying them may do harm; use --robust or more pairs"
        )
