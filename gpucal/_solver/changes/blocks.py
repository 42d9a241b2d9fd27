"""Changes that a whole block makes together, where only its edge shows them.

If one link of a chain changes, everything beyond it moves. Cutting one node at a time stops after
a few, which share the change between them. So wherever several nodes change alike in time, all
nodes are freed to, on a sample of the pairs, and the block that they form is tried instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpucal._backends.mixture import Mixture, explain
from gpucal._backends.model import Design, residuals
from gpucal._base.types import Array, Floats
from gpucal._solver.changes.timeline import Timeline
from gpucal._solver.problem import Problem

# More nodes than this are solved only if their graph is known to be narrow.
_MOST_NODES = 1000
# In χ².
_BETTER = 6.0


class Block(NamedTuple):
    """Some nodes change by ``shift`` between two atoms, in place of the ``former`` ones."""

    first: int
    last: int
    nodes: Array
    shift: float
    former: Array
    former_shifts: Floats

    def shape(self, time: Floats) -> Floats:
        return _shape(time, self.first, self.last)


def _shape(time: Floats, first: int, last: int) -> Floats:
    return np.asarray(((time - time[first]) / (time[last] - time[first])).clip(0, 1))


def better_blocks(
    problem: Problem,
    design: Design,
    timeline: Timeline,
    unknowns: Floats,
    variance: float,
    mixture: Mixture | None,
) -> Iterator[Block]:
    """``variance`` is that of a sum over pairs of unit weight."""
    from scipy.sparse import coo_array, diags_array

    nodes, atoms, springs = timeline.nodes, len(timeline.atoms), timeline.springs
    row, first = np.divmod(springs.first - timeline.start, atoms)
    node, sizes = timeline.changing[row], unknowns[springs.last] - unknowns[springs.first]
    keys = np.array([nodes.layer[node], first, first + springs.last - springs.first])
    kinds, kind, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    kind = kind.ravel()  # NumPy 2.0.0 gives it two dimensions
    if not (counts > 1).any():
        return
    problem.follow(unknowns, design)
    sample = problem.sample
    residual, pair = residuals(sample, design, unknowns), np.tile(np.arange(len(sample)), 2)
    weight = np.ones(len(sample)) * sample.columns.get("weight", 1.0) / variance
    if mixture:
        found = explain(sample, residual, mixture)
        weight *= found.parts.sum(axis=0) * mixture.unit / found.variance
    root, atom = np.sqrt(weight), timeline.atoms.find(sample.columns["by"])
    for number in np.flatnonzero(counts > 1):
        layer, first, last = kinds[:, number].tolist()
        span = nodes.span(layer)
        if span.stop - span.start > _MOST_NODES and not (layer == 0 and problem.is_factorable):
            continue
        ends = nodes.members[layer][np.r_[sample.first, sample.second]] - span.start
        shape = len(sample), span.stop - span.start
        static = coo_array((np.r_[root, -root], (pair, ends)), shape).tocsc()
        changing = (diags_array(_shape(timeline.atoms.time, first, last)[atom]) @ static).tocsc()
        former, former_shifts = node[kind == number], sizes[kind == number]
        present = changing[:, former - span.start]
        values = root * residual + present @ former_shifts

        group = np.zeros(shape[1], int)
        group[nodes.members[layer] - span.start] = problem.group
        near = np.flatnonzero(np.isin(group, group[former - span.start]))
        block = near[_smaller_side(_fit(static, changing, values)[0][near])]
        if not nodes.is_free[block + span.start].all() or len(block) <= len(former) / 2:
            continue
        together = coo_array(changing[:, block].sum(axis=1)[:, None])
        (shift,), chi_square = _fit(static, together, values)
        if chi_square < _fit(static, present, values)[1] - _BETTER:
            yield Block(first, last, block + span.start, float(shift), former, former_shifts)


def _fit(static: Any, changing: Any, values: Floats) -> tuple[Floats, float]:
    """The factors of the changing columns, and χ²."""
    from scipy.sparse import diags_array, hstack
    from scipy.sparse.linalg import spsolve

    design = hstack([static, changing]).tocsc()
    normal = design.T @ design
    # So weak a ridge only fixes the zeros.
    normal += diags_array(1e-10 * normal.diagonal() + 1e-30)
    factors = spsolve(normal.tocsc(), design.T @ values)
    return factors[static.shape[1] :], float(((values - design @ factors) ** 2).sum())


def _smaller_side(values: Floats) -> Array:
    """Of the widest gap between the values."""
    order = np.argsort(values)
    cut = int(np.diff(values[order]).argmax()) + 1
    return np.sort(min(order[:cut], order[cut:], key=len))
