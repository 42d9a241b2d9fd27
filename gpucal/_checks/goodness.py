"""The goodness of fit: a χ² of the mean residuals in the cells of a table of nodes by bins.

The back end's sums screen for a misfit, and a sample that knows its events measures it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._backends.cells import Binning, Screening
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.sample import Sample
from gpucal._checks.shifts import Graph
from gpucal._checks.significance import FALSE_LEADS, as_one_degree, critical_value
from gpucal._solver.problem import reciprocal, sums_by

# The cells of a table, and the pairs that show a misfit of the least effect. A dearer fit can
# afford more of both.
_CELLS, _SCREENED_PAIRS, _THOROUGH = 1 << 14, 1 << 17, 4
# Neighbouring nodes or bins that are also taken together.
_POOLED = 8
_MOST_ROUNDS = 5


class Misfit(NamedTuple):
    # For each channel, the RMS of its cells' true means, and whether it is itself the cause.
    sizes: Floats
    is_cause: Array
    # The sample that showed it.
    graph: Graph
    weight: Floats


class _Excess(NamedTuple):
    """Of the squared mean residuals in cells, over what their scatter explains; summed by node.

    Only products of different events' pulls enter, so it is zero on average whatever the noise.
    """

    excess: Floats
    # What chance gives: scale · (χ² − its degrees of freedom), with these two sums of the scales.
    scales: Floats
    squared_scales: Floats
    # The excess that a misfit of unit size would give.
    response: Floats

    @classmethod
    def of(cls, sums: Floats, absorbed: float, sharing: float = 1.0) -> _Excess:
        """From the tables of ``CellSums``. Each node's offset took up so much of their noise."""
        weight, weight_square, pull, pull_square = sums
        inverse = 1 / (weight + 1e-300)
        others, scale = weight - weight_square * inverse, pull_square * inverse
        response, scales = others.sum(axis=0), scale * others * inverse
        excess = (pull**2 * inverse).sum(axis=0) / sharing - scale.sum(axis=0)
        excess += absorbed * (scale * others).sum(axis=0) / (weight.sum(axis=0) + 1e-300)
        return cls(excess, scales.sum(axis=0), (scale * scales).sum(axis=0), response)

    def pooled(self, labels: Array) -> _Excess:
        """A pair counts at both of its ends."""
        excess, scales, squares, response = (sums_by(labels, values) for values in self)
        return _Excess(excess, scales, 2 * squares, response)

    def surprise(self, sharing: float) -> Floats:
        """Links that share hits vary together, as if they were fewer."""
        inverse_scale = self.scales / (sharing * self.squared_scales + 1e-300)
        freedom = np.maximum(self.scales * inverse_scale, 1)
        return np.asarray(as_one_degree(freedom + self.excess * inverse_scale, freedom))

    @property
    def size(self) -> Floats:
        """The RMS misfit of a cell."""
        return np.asarray(np.sqrt(np.maximum(self.excess, 0) * reciprocal(self.response)))


class _View(NamedTuple):
    """A binning, with so many of its nodes and so many of its bins taken together."""

    binning: Binning
    nodes: int
    bins: int

    @property
    def labels(self) -> Array:
        return self.binning.nodes // self.nodes

    @property
    def has_single_channels(self) -> bool:
        return bool(self.nodes == 1 and self.binning.nodes[1] == 1)

    def correlation(self, sharing: float) -> float:
        """A node of several channels has both ends of their links, in opposite relative bins."""
        return sharing * (1 + (self.binning.is_relative and not self.has_single_channels))

    def groups(self, evidence: Evidence) -> Array:
        """Of each node, as the last of its channels has it."""
        groups = np.zeros(int(self.labels.max()) + 1, np.intp)
        if evidence.problem.groups > 1:
            groups[self.labels] = evidence.problem.group
        return groups


def affordable_cells(evidence: Evidence) -> int:
    return min(_CELLS * (1 if evidence.is_quick else _THOROUGH), 2 * evidence.problem.census.pairs)


def significant_misfit(evidence: Evidence, binning: Binning, blamed: Array) -> Misfit | None:
    if evidence.spread < NEGLIGIBLE or not (lead := _lead(evidence, binning)):
        return None
    some, chosen = evidence.closer_look(lead[1])
    graph, weight = Graph(some.first, some.second, chosen), some.weight * some.without(blamed)
    sizes, is_cause = _misfits(evidence, some, graph, weight, lead[0])
    return Misfit(sizes, is_cause, graph, weight) if sizes.any() else None


def _lead(evidence: Evidence, binning: Binning) -> tuple[_View, Array] | None:
    """The view in which the back end's sums show the clearest misfit, and its channels."""
    problem, state = evidence.problem, evidence.fit.state
    screened = _SCREENED_PAIRS * (1 if evidence.is_quick else _THOROUGH)
    stride = max(problem.census.rows // screened, 1)
    state = state.moved(evidence.release) if state.prior else state
    flat = problem.backend.cell_sums(state.unknowns, binning, Screening(stride=stride))
    views = [*_views(binning, np.array([*map(np.asarray, flat)]).reshape(4, *binning.shape))]
    best, most = None, 1.0
    for view, sums in views:
        # The pairs of one link come from different events.
        is_by_link = view.bins == 1 and binning.partners is not None
        is_by_link &= binning.is_relative or binning.bins == evidence.size
        sharing = 1.0 if is_by_link and view.has_single_channels else evidence.sharing
        excess = _Excess.of(sums, view.has_single_channels / stride, sharing)
        groups = view.groups(evidence)
        own = excess.surprise(view.correlation(evidence.sharing))
        common = excess.pooled(groups).surprise(evidence.sharing)
        for surprise in own, common:
            surprise /= critical_value(2 * len(views) * len(surprise), FALSE_LEADS)
        # The finest view names the fewest channels.
        if (clarity := max(own.max(), common.max())) > most:
            best, most = (view, ((own > 0.5) | (common > 1)[groups])[view.labels]), 2 * clarity
    return best


def _views(binning: Binning, sums: Floats) -> Iterator[tuple[_View, Floats]]:
    """From fine to coarse, each with its tables."""
    yield (view := _View(binning, 1, 1)), sums
    if binning.bins >= 3 * _POOLED and not binning.is_relative:
        view, sums = view._replace(bins=_POOLED), _pooled(sums, 1)
        yield view, sums
    while sums.shape[2] >= 3 * _POOLED:
        view, sums = view._replace(nodes=view.nodes * _POOLED), _pooled(sums, 2)
        yield view, sums


def _pooled(sums: Floats, axis: int) -> Floats:
    return np.add.reduceat(sums, np.arange(0, sums.shape[axis], _POOLED), axis=axis)


def _misfits(
    evidence: Evidence, some: Sample, graph: Graph, weight: Floats, view: _View
) -> tuple[Floats, Array]:
    """The significant misfit of each channel's cells, and whether it is that channel's own.

    The worst nodes are set aside in turn, which clears their partners.
    """
    labels, groups = view.labels, view.groups(evidence)
    cells = view.binning.bins_of(some.pairs, some.row) // view.bins * len(groups)
    cells = (cells + labels[some.ends]).ravel()
    shape, cluster = (4, -(-view.binning.bins // view.bins), len(groups)), np.arange(len(cells))
    if (event := evidence.events(some)) is not None:
        count = shape[1] * shape[2]
        cells, cluster = np.unique(np.tile(event, 2) * count + cells, return_inverse=True)
        cells %= count
    sizes = np.zeros(len(groups))
    for turn in range(_MOST_ROUNDS + 1):
        used = weight * some.without(sizes[labels] > 0)
        pull = used * (some.residual - graph.differences(graph.solve(some.residual, used)))
        held, pull = sums_by(cluster, np.r_[used, used]), sums_by(cluster, np.r_[pull, -pull])
        sums = [
            sums_by(cells, values, shape[1] * shape[2]) for values in (held, held**2, pull, pull**2)
        ]
        excess = _Excess.of(np.reshape(sums, shape), view.has_single_channels)
        surprise = excess.surprise(view.correlation(evidence.sharing))
        is_clear = surprise > critical_value(2 * len(sizes))
        if turn == _MOST_ROUNDS or not is_clear.any():
            break
        sizes += excess.size * (is_clear & (excess.size > excess.size[is_clear].max() * 0.7))
    common = excess.pooled(groups)
    is_clear = common.surprise(evidence.sharing) > critical_value(2 * len(common.size))
    return np.maximum(sizes, (common.size * is_clear)[groups])[labels], (sizes > 0)[labels]
