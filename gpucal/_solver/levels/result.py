"""Each unit's shift and error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._solver.fit import Fit
from gpucal._solver.levels.prior import LevelPrior
from gpucal._solver.problem import sums_by
from gpucal._solver.uncertainty import Deviation, pooled_ratios


class LevelFit(NamedTuple):
    """One level. All but the first two have a value for each of its nodes."""

    spread: float
    # Each channel's node.
    members: Array
    # What a node adds to its parent, and what it and its ancestors add to a channel together.
    parts: Floats
    part_errors: Floats
    totals: Floats
    total_errors: Floats
    # The signal pairs that measure it.
    pairs: Floats


def level_fits(
    fit: Fit, prior: LevelPrior, offsets: Floats, samples: list[Deviation]
) -> list[LevelFit]:
    """Outermost first. ``offsets`` are the fit's, moved to their zero.

    The errors come from the tree alone, and are then corrected by the samples, if any.
    """
    hierarchy, tree = prior.hierarchy, prior.hierarchy.tree
    parts = hierarchy.parts(offsets - hierarchy.centre - _zero(fit, prior, offsets))
    parts[-1] += _zero(fit, prior, offsets)[tree.first[-1]]
    totals, variance = tree.totals(parts), fit.variance * fit.sharing
    sampled_totals = [tree.totals(sample.parts) for sample in samples]
    fits = []
    for layer in reversed(range(1, len(tree))):
        belief, members = prior.beliefs[layer], tree.members[layer]
        of_parts = variance / (belief.weight + hierarchy.ridges[layer])
        of_totals = variance * belief.total_variance
        if samples:
            of_parts *= pooled_ratios([one.parts[layer] ** 2 for one in samples], of_parts)
            of_totals *= pooled_ratios([one[layer] ** 2 for one in sampled_totals], of_totals)
        pairs = sums_by(members, fit.signal * tree.outward[layer] / tree.outward[0])
        errors = np.sqrt(of_parts), np.sqrt(of_totals)
        fits.append(
            LevelFit(
                prior.spreads[layer],
                members,
                parts[layer],
                errors[0],
                totals[layer],
                errors[1],
                pairs,
            )
        )
    return fits


def _zero(fit: Fit, prior: LevelPrior, offsets: Floats) -> Floats:
    """How far each channel's group was moved. That belongs to the outermost level."""
    group = prior.hierarchy.tree.group
    return np.asarray((sums_by(group, offsets - fit.offsets) / np.bincount(group))[group])
