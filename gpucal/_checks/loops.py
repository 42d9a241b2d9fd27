"""The goodness of fit by link: offsets alone close every loop of pairs.

If a channel's mean residual differs from partner to partner, something else is in the times, such
as a wrong position. What shows in the loops is only a part of it: the offsets take up the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gpucal._backends.cells import Binning
from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._checks.goodness import Misfit, affordable_cells, significant_misfit
from gpucal._checks.shifts import LeastSquares
from gpucal._solver.population import group_medians

_LEAST_BINS = 15


def misfit_of_links(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    if evidence.size < 3 or not (found := significant_misfit(evidence, _binning(evidence), blamed)):
        return
    sizes = found.sizes
    bias = np.maximum(sizes * found.is_cause, _worst_case(evidence, found)) * ~blamed
    yield Bias(bias)
    if (doubted := evidence.matters(bias)).any():
        yield Finding(
            "misfit",
            f"the mean residuals differ from link to link by up to {evidence.amount(sizes.max())}, "
            "so loops of pairs do not close, and the constants of {channels} may be off by up to "
            f"{evidence.amount(bias.max())}. Check s12, and the positions, cabling and speed that "
            "it comes from",
            worst_first(doubted, bias + sizes),
        )


def _binning(evidence: Evidence) -> Binning:
    """One bin for each partner where that can be, and else for each block of them."""
    size, some = evidence.size, evidence.excerpt
    cells = max(affordable_cells(evidence), _LEAST_BINS**2)
    bins = min(max(cells // size, _LEAST_BINS) | 1, size)
    nodes = evidence.everyone // (1 if size * bins <= 2 * cells else 2 * size * bins // cells)
    # Where partners are neighbours, their distance in the list tells them apart.
    steps = np.abs(some.first - some.second)[:: len(some) // 1000 + 1]
    if bins < size and np.median(steps) < max(bins, size / 20):
        return Binning(nodes, bins, partners=evidence.everyone % bins, is_relative=True)
    return Binning(nodes, bins, partners=evidence.everyone * bins // size)


def _worst_case(evidence: Evidence, misfit: Misfit) -> Floats:
    """How far the constants move if each link is off by its misfit, all in the worst direction.

    That is the direction of the slowest mode, along which the misfits of a chain add up.
    """
    sizes, _, graph, weight = misfit
    equations, held, group = LeastSquares(graph, weight), graph.sums(weight), evidence.problem.group
    mode = random_signs(evidence.everyone, 0)
    for _ in range(2):
        mode = equations.response(held * mode, 0.01)
    links = np.maximum(sizes[graph.first], sizes[graph.second]) * np.sign(graph.differences(mode))
    moves = equations.fit(links, 0.01)
    moves = np.abs(moves - group_medians(moves, group))
    # Where most move, none can be said to stand still.
    return np.maximum(moves, math.sqrt(2) * group_medians(moves, group))
