"""Each unit's shift and error."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._solver.fit import Fit
from gpucal._solver.problem import sums_by
from gpucal._solver.uncertainty import Deviation, pooled_ratios


class LevelFit(NamedTuple):
    """One level. All but the first two have a value for each of its nodes."""

    spread: float
    # Each channel's node.
    members: Array
    # The lowest of its channels.
    first: Array
    # What a node adds to its parent, and what it and its ancestors add to a channel together.
    parts: Floats
    part_errors: Floats
    totals: Floats
    total_errors: Floats
    # The signal pairs that measure it.
    pairs: Floats


def level_fits(fit: Fit, offsets: Floats, samples: list[Deviation]) -> list[LevelFit]:
    """The map's levels, outermost first. ``offsets`` are the fit's, moved to their zero.

    The errors come from the tree alone, and are then corrected by the samples, if any.
    """
    hierarchy, prior = fit.equations.hierarchy, fit.state.prior
    assert hierarchy
    assert prior
    tree, outermost = prior.tree, prior.tree.mapped_levels
    # How far each channel's group was moved. That belongs to the outermost level.
    zero = (sums_by(tree.group, offsets - fit.offsets) / np.bincount(tree.group))[tree.group]
    parts = hierarchy.parts(fit.problem.backend.vector(offsets - zero) - prior.centre)
    parts[-1] = parts[-1] + zero[tree.first[-1]]
    totals = [np.asarray(total) for total in tree.totals(parts)]
    if prior.trend:
        trend = np.asarray(prior.centre)
        totals = [
            v + sums_by(m, trend) / np.bincount(m)
            for v, m in zip(totals, tree.members, strict=True)
        ]
    sampled = [[np.asarray(each) for each in tree.totals(one.parts)] for one in samples]
    effective = replace(hierarchy, weight=hierarchy.weight * _efficiency(fit))

    fits = []
    for layer in range(outermost, 0, -1):
        of_parts, of_totals = (
            fit.variance * fit.sharing * np.asarray(v) for v in effective.variances(layer)
        )
        if samples:
            of_parts *= pooled_ratios(
                [np.asarray(one.parts[layer]) ** 2 for one in samples], of_parts
            )
            of_totals *= pooled_ratios([one[layer] ** 2 for one in sampled], of_totals)
        members, total, errors = tree.members[layer], totals[layer], np.sqrt(of_totals)
        own = total, errors  # any smooth component counts as the outermost level's own
        if layer < outermost:
            own = total - totals[layer + 1][tree.parents[layer].on_host], np.sqrt(of_parts)
        pairs = sums_by(members, fit.signal * tree.outward[layer] / tree.outward[0])
        first = tree.first[layer]
        fits.append(LevelFit(prior.spreads[layer], members, first, *own, total, errors, pairs))
    return fits


def _efficiency(fit: Fit) -> float:
    """The share of a pair's weight that is left by the peak's flanks and its partner's error."""
    assert fit.state.gradient
    of_partner = np.minimum(fit.leverage / fit.problem.counts, 0.7)
    return fit.state.gradient.firmness * (
        1 - float(np.average(of_partner, weights=fit.weight + 1e-300))
    )
