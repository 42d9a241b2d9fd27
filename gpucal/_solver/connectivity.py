"""Whether the pairs are well linked, so that no bottleneck can hide an error."""

from __future__ import annotations

import math

import numpy as np

from gpucal._base.hashing import random_signs
from gpucal._base.types import Array
from gpucal._machines.vectors import Vector
from gpucal._solver.linear import Equations, Solution
from gpucal._solver.problem import Connectivity, Effort, Problem

# So many random pairs a channel link a detector tightly, unless it has a bottleneck.
SAMPLE_PAIRS_PER_CHANNEL = 12
# The chance that a bottleneck is missed.
_MISS = 1e-3
# A narrower gap is a bottleneck. A wider one lets a solve end in so many steps.
_LEAST_GAP, _MOST_STEPS = 0.1, 40


def probe(problem: Problem, weight: Vector | None = None) -> Connectivity | None:
    """On a sample, where the pairs are many; or else on all, if their Σ w is given.

    Conjugate gradients start from a random residual. It has about 1/size of its energy in any one
    mode, and a weak mode keeps that until they meet its eigenvalue.
    """
    linked = np.ones(problem.size, bool)
    if sample := problem.backend.thinned(SAMPLE_PAIRS_PER_CHANNEL * problem.size):
        linked, weight = problem.main_part(sample.labels()), sample.totals().weight
    if weight is None:
        return None
    held = problem.held_by(sample or problem.backend)
    held.connectivity, weight = None, weight * linked
    residual = np.sqrt(weight) * random_signs(np.arange(problem.size), 0)
    share = _MISS / math.sqrt(problem.size)
    solution = Equations.of_offsets(held, weight).solve(
        residual, 0.0, Effort(_MOST_STEPS), is_rough=True, reduction=share**2
    )
    is_finished = solution.convergence is not None and solution.convergence.steps < _MOST_STEPS
    return _shown(solution, linked) if is_finished else None


def shown_by(solution: Solution, size: int) -> Connectivity | None:
    """A solve that has allowed for the weakest of links has met it, if its noise moved that."""
    seen = solution.convergence
    is_exact = seen is not None and solution.remaining < _MISS * seen.largest_step
    return _shown(solution, np.ones(size, bool)) if is_exact else None


def _shown(solution: Solution, linked: Array) -> Connectivity | None:
    assert solution.convergence
    gap = solution.convergence.least_eigenvalue()
    return Connectivity(gap, linked) if gap >= _LEAST_GAP else None
