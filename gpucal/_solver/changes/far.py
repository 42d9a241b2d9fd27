"""Jumps so large that a robust fit takes the pairs after them for background.

Such pairs have no weight, and so pull nowhere. But they are missing from the peak, and form a
peak of their own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.mixture import Mixture, explain
from gpucal._backends.model import Design, residuals
from gpucal._base.types import Array, Floats
from gpucal._solver.changes.timeline import Timeline
from gpucal._solver.problem import Problem, sums_by
from gpucal._solver.robust.peaks import candidates_of, find_peaks, is_peak

_SAMPLE_PAIRS, _LEAST_QUOTA = 1 << 18, 200


class FarCells(NamedTuple):
    """Tables as in ``Timeline``; zero where a cell's pairs are on the fit's own peak."""

    pairs: Floats
    # Σ 1 / variance of those pairs, and how late they are.
    weight: Floats
    shift: Floats


def far_cells(
    problem: Problem,
    design: Design,
    timeline: Timeline,
    unknowns: Floats,
    mixture: Mixture,
    lacking: Array,
) -> FarCells:
    """``lacking`` has the rows that are worth a look."""
    nodes, atoms, shape = timeline.nodes, len(timeline.atoms), timeline.cuts.begins.shape
    quota = max(_SAMPLE_PAIRS / len(lacking), _LEAST_QUOTA)
    rows = np.r_[lacking, -1][nodes.rows(timeline.changing[lacking])]
    chance = np.minimum((quota / (nodes.pairs + 1))[nodes.members] * (rows >= 0), 1).max(axis=0)
    problem.follow(unknowns, design)
    sample = problem.backend.sample(chance)
    residual = residuals(sample, design, unknowns)
    signal = explain(sample, residual, mixture).parts.sum(axis=0)

    # An entry is a hit whose node has a row, and whose partner is not in that node.
    ends = np.array([rows[:, sample.first], rows[:, sample.second]])
    hit, layer, pair = np.nonzero((ends >= 0) & (ends[0] != ends[1]))
    row = ends[hit, layer, pair]
    cell = row * atoms + timeline.atoms.find(sample.columns["by"])[pair]
    on_peak, usual = (
        sums_by(cell, signal[pair], shape[0] * atoms),
        1 / (1 + np.median(mixture.odds) ** 2),
    )
    used = (on_peak < usual / 2 * np.bincount(cell, minlength=len(on_peak)))[cell]
    if not used.any():
        return FarCells(*np.zeros((3, *shape)))
    pair, row, cell, sign = pair[used], row[used], cell[used], 1 - 2 * hit[used]
    candidates = candidates_of(sample, residual, mixture, odds=1 / usual - 0.99).select(pair)
    candidates = candidates._replace(residual=sign * candidates.residual)
    sets = np.unique(row, return_inverse=True)[1]
    peaks = find_peaks(candidates, sets)[1]
    is_near = (candidates.residual - peaks.centre[sets]) ** 2 < 4 * candidates.search_variance
    is_near &= is_peak(peaks)[sets]
    is_near &= (sums_by(cell, is_near, len(on_peak)) > on_peak)[cell]

    stands_for = is_near / np.maximum(chance[sample.first], chance[sample.second])[pair]
    precision = stands_for / candidates.search_variance
    pairs, weight, load = (
        sums_by(cell, values, len(on_peak)).reshape(shape)
        for values in (stands_for, precision, precision * candidates.residual)
    )
    return FarCells(pairs, weight, load / (weight + 1e-300))
