"""The goodness of fit by channel and by block, where a fit does not leave the offsets free.

A free offset has no mean residual. One that ``--only`` keeps, or that a prior holds, may have.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._checks.sample import core_width
from gpucal._checks.significance import (
    FALSE_ALARMS,
    FALSE_COMPANY,
    as_one_degree,
    critical_value,
    stood_still,
)
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._solver.population import fit_population, group_medians
from gpucal._solver.problem import reciprocal, sums_by

# In standard deviations. One far channel must not make its whole block seem to move.
_FAR = 4.0


def moved_within_unit(evidence: Evidence) -> Iterator[Finding | Bias]:
    if not evidence.settings.only:
        return
    from gpucal._solver.uncertainty import own_variance

    fit, shifts = evidence.fit, evidence.mean_residuals
    noise = np.maximum(evidence.own_errors**2, own_variance(fit)[0] * reciprocal(fit.weight) ** 2)
    noise += evidence.errors**2
    found = fit_population(shifts, noise)
    is_general = found.variance > math.sqrt(critical_value(1)) * found.error
    general = np.full(evidence.size, math.sqrt(found.variance) * is_general)
    bias = _shifted_blocks(
        evidence.partitions, shifts, noise + found.variance, cache(partial(_freed, evidence))
    )
    yield Bias(np.maximum(np.hypot(bias, general), _scatter_of_blocks(evidence, shifts, noise)))
    moved = (evidence.matters(bias) | _rejected(evidence)) & (evidence.problem.counts > 0)
    if (all_moved := evidence.matters(general)).mean() > 0.5:
        # Thin pairs show the scatter of many channels, but would give each a worse constant.
        is_thin = np.median(np.hypot(general, evidence.errors) / evidence.own_errors) < 1
        yield Finding(
            "moved_within_unit",
            f"the pairs of {{channels}} disagree with their kept constants, typically by "
            f"{evidence.amount(general[0])}, so they have moved within their units; calibrate "
            f"without --only{', on more pairs than these' * bool(is_thin)}",
            worst_first(all_moved | moved, shifts**2 / noise),
        )
    elif moved.any():
        yield Finding(
            "moved_within_unit",
            "the pairs of {channels} disagree with their kept constants, so they are noisy or "
            "have moved within their unit; calibrate without --only",
            worst_first(moved, shifts**2 / noise),
        )


def misfit_of_priors(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    """Blocks that a prior draws towards the others by more than their errors allow."""
    if evidence.fit.state.prior is None or evidence.settings.only:
        return
    shifts = evidence.mean_residuals * ~blamed
    if np.abs(shifts).max() < evidence.least_effect:
        return
    # How far each channel's own pairs put it from where its prior is centred.
    fit, leverage = evidence.fit, evidence.fit.leverage
    shrinkage = np.maximum(1 - leverage, 1e-3)
    ridge = np.median(fit.weight * shrinkage * reciprocal(leverage))
    noise = evidence.own_errors**2 * (1 + fit.weight / (ridge + 1e-300))
    departures = (shifts / shrinkage).clip(-_FAR * np.sqrt(noise), _FAR * np.sqrt(noise))
    bias = (
        _shifted_blocks(evidence.partitions[1:], departures, noise, lambda: departures) * shrinkage
    )
    bias *= (bias > np.maximum(2 * evidence.errors, evidence.least_effect)) & ~blamed
    if bias.any():
        yield Bias(bias)
        yield Finding(
            "misfit",
            f"the pairs of {{channels}} put them up to {evidence.amount(bias.max())} from their "
            "constants, which were drawn towards those of other channels. They seem to belong "
            "together: give them a unit of their own in --map, or use more pairs",
            worst_first(bias > 0, bias),
        )


def _shifted_blocks(
    partitions: list[Array], shifts: Floats, noise: Floats, freed: Callable[[], Floats]
) -> Floats:
    """For each channel, the significant mean shift of the smallest block that it is in."""
    bias = np.zeros(len(shifts))
    for chance in FALSE_ALARMS, FALSE_COMPANY:
        for labels in partitions:
            weight = (bias == 0) / noise
            held = sums_by(labels, weight)
            means = sums_by(labels, weight * shifts) * reciprocal(held)
            pulls, bar = (
                means * np.sqrt(held),
                critical_value(len(partitions) * len(held), chance),
            )
            is_clear = (pulls**2 > bar)[labels] & (bias == 0)
            if not is_clear.any():
                continue
            # Hits that neighbours share make all blocks scatter more.
            excess = max(core_width(pulls), 1.0) if len(pulls) > 20 else 1.0
            is_cause = sums_by(labels, weight * freed()) * reciprocal(held) * means > means**2 / 2
            is_clear &= (is_cause & (pulls**2 > excess**2 * bar))[labels]
            is_clear &= ~stood_still(shifts, means[labels], noise)
            bias[is_clear] = np.abs(means[labels[is_clear]])
        if not bias.any():
            break
    return bias


def _scatter_of_blocks(evidence: Evidence, shifts: Floats, noise: Floats) -> Floats:
    """By how much the channels of a block significantly scatter beyond their noise."""
    pulls, scatter = np.minimum(shifts**2 / noise, _FAR**2), np.zeros(evidence.size)
    for labels in evidence.partitions[1:]:
        chi_square, count = sums_by(labels, pulls), np.bincount(labels)
        is_clear = as_one_degree(chi_square, count) > critical_value(
            len(evidence.partitions) * len(count)
        )
        variance = is_clear * (chi_square - count) / sums_by(labels, 1 / noise)
        scatter = np.where(scatter > 0, scatter, np.sqrt(np.abs(variance))[labels])
    return scatter


def _freed(evidence: Evidence) -> Floats:
    """A mean residual blames the partners too, and these moves do not."""
    moves = np.asarray(evidence.release)
    return np.asarray(moves - group_medians(moves, evidence.problem.group))


def _rejected(evidence: Evidence) -> Array:
    """A robust fit takes the pairs of a far channel or block for background."""
    signal, lost = evidence.fit.signal, np.zeros(evidence.size, bool)
    expected = evidence.signal_share * evidence.problem.counts
    for labels in evidence.partitions:
        found, due = (sums_by(labels, values * ~lost) for values in (signal, expected))
        is_short = (found < due / 4) & (due > THIN_PAIRS * evidence.sharing)
        lost |= is_short[labels] & (signal < expected / 2)
    return lost
