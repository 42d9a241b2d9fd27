"""A sparse factorisation on the host, for chains and other graphs that steps cross slowly."""

import math

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from gpucal._backends.iteration import Operator
from gpucal._backends.model import Links
from gpucal._base.types import Floats
from gpucal._machines.vectors import Vector
from gpucal._solver.levels.hierarchy import Hierarchy
from gpucal._solver.problem import Problem

# About ten seconds of elimination. With more links a channel, the factors would be too dense.
_MOST_OPERATIONS, _MOST_LINKS = 2e10, 64
# A factorisation takes as long as so many steps, and one more for so many entries of its factors.
_LEAST_STEPS, _ENTRIES_A_STEP = 8, 200_000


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


def factorise(problem: Problem, inverse: Vector, hierarchy: Hierarchy | None) -> Operator | None:
    """Solves for the offsets, but for each group's mean; None if the factors would be too dense.

    An offset is held where ``inverse`` is zero. The problem is told what the factors have cost.
    """
    size, is_first = problem.size, problem.steps_to_factorise is None
    problem.steps_to_factorise = math.inf
    links = problem.backend.links(most=max(_MOST_LINKS * size, 1 << 20))
    if links is None or (
        is_first and not is_narrow(adjacency(links, size) + diags_array([1.0] * size))
    ):
        return None
    grounding = np.zeros(size)
    if hierarchy:  # to the matrix, a unit is one more channel, linked to its members
        edges, grounding = hierarchy.as_graph()
        links = Links(*map(np.concatenate, zip(links, edges, strict=True)))
    weights, is_free = adjacency(links, len(grounding)), np.ones(len(grounding))
    is_free[:size] = np.asarray(inverse) > 0
    # The trace more on the diagonal fixes the mean of a group that nothing else holds.
    diagonal = np.where(is_free, (weights.sum(axis=1) + grounding) * (1 + 1e-13) + 1e-300, 1.0)
    matrix = diags_array(diagonal) - diags_array(is_free) @ weights @ diags_array(is_free)
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # weights so unequal that the matrix is singular in float64
        return None
    problem.steps_to_factorise = _LEAST_STEPS + factors.nnz / _ENTRIES_A_STEP

    def solve(residual: Vector) -> Floats:
        load = np.zeros(len(is_free))
        load[:size] = np.asarray(residual)
        return np.asarray(factors.solve(load * is_free)[:size])

    return solve
