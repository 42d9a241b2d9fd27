"""A sparse factorisation, for chains and other graphs that steps cross slowly."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gpucal._backends.iteration import System, group_totals
from gpucal._backends.model import Links
from gpucal._base.types import Floats
from gpucal._solver.problem import reciprocal

# About ten seconds of elimination.
_MOST_OPERATIONS = 2e10


def adjacency(edges: Links, channels: int) -> csr_array:
    """The symmetric matrix of summed weights."""
    upper = coo_array((edges.value, (edges.first, edges.second)), (channels, channels)).tocsr()
    return upper + upper.T


def is_narrow(matrix: csr_array) -> bool:
    """Whether the elimination of a matrix with a full diagonal would be affordable."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.argsort(order)
    reach = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
    band, size = math.sqrt(np.mean(reach.astype(float) ** 2)), len(reach)
    # A band is an upper bound. A sheet or a block is eliminated by halves, which is far cheaper.
    return min(size * band**2, 10 * band * max(band**2, size)) <= _MOST_OPERATIONS


def factorise(
    edges: Links, system: System, *, is_affordable: bool
) -> Callable[[Floats], Floats] | None:
    """The exact solver of a system without terms, or None if its factors would be too dense.

    That is not tested if the same graph has shown that it ``is_affordable``.
    """
    free = diags_array((system.inverse > 0).astype(float))
    links = adjacency(edges, len(system.inverse))
    diagonal = np.where(system.inverse > 0, links.sum(axis=1) + system.ridge, 1.0)
    # A centred group may be singular. A spring on its best-measured channel mends that, and
    # two more solutions per group then undo the spring and impose the centring.
    order = np.lexsort((diagonal, system.group))
    anchors = order[np.diff(system.group[order], append=-1) != 0]
    spring = np.zeros(len(diagonal))
    spring[anchors] = diagonal[anchors] * (group_totals(system, system.gauge)[anchors] > 0)
    matrix = (diags_array(diagonal + spring) - free @ links @ free).tocsr()
    if not is_affordable and not is_narrow(matrix):
        return None
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # weights so unequal that the matrix is singular in float64
        return None

    def at_anchor(vector: Floats) -> Floats:
        return group_totals(system, vector * (spring > 0))

    def centre(vector: Floats) -> Floats:
        return group_totals(system, vector * system.gauge)

    by_spring, by_gauge = factors.solve(spring), factors.solve(system.gauge)
    a, b = 1 - at_anchor(by_spring), at_anchor(by_gauge)
    c, d = centre(by_spring), centre(by_gauge)
    scale = reciprocal(a * d + b * c)

    def solve(residual: Floats) -> Floats:
        rough = factors.solve(residual * (system.inverse > 0))
        u, v = at_anchor(rough), centre(rough)
        exact: Floats = rough + scale * ((d * u - b * v) * by_spring - (c * u + a * v) * by_gauge)
        return exact

    return solve
