"""Whether the pairs are well linked, so that no bottleneck can hide an error."""

from __future__ import annotations

import math

import numpy as np

from gpucal._base.hashing import random_signs
from gpucal._base.types import Array
from gpucal._machines.vectors import Vector
from gpucal._solver.linear import Equations, Solution, centring
from gpucal._solver.problem import Connectivity, Effort, Problem, reciprocal

# So many random pairs a channel link a detector tightly, unless it has a bottleneck.
SAMPLE_PAIRS_PER_CHANNEL = 12
# The chance that a bottleneck is missed.
_MISS = 1e-3
# A pair with less than this share of the mean weight links nothing; and the linked channels must
# have this share of the pairs.
_LEAST_WEIGHT, _MOST = 0.01, 0.9
# A narrower gap is a bottleneck. A wider one lets a solve end in so many steps.
_LEAST_GAP, _MOST_STEPS = 0.1, 40


def probe(problem: Problem, weight: Vector | None = None) -> Connectivity | None:
    """On a sample, where the pairs are many; or else on all, if their Σ w is given.

    Conjugate gradients start from a random residual. It has about 1/size of its energy in any one
    mode, and a weak mode keeps that until they meet its eigenvalue.
    """
    if problem.slopes:  # it would find the tilts
        return None
    sample = problem.backend.thinned(SAMPLE_PAIRS_PER_CHANNEL * problem.size)
    if (weight := sample.totals().weight if sample else weight) is None:
        return None
    held = problem.held_by(sample or problem.backend)
    linked = problem.main_part(held.backend.labels(_LEAST_WEIGHT * problem.mean_weight))
    held.connectivity, weight = None, weight * linked
    equations = Equations(held, reciprocal(weight), centring(problem.keys(problem.group), weight))
    residual = np.sqrt(weight) * random_signs(np.arange(problem.size), 0)
    share = _MISS / math.sqrt(problem.size)
    solution = equations.solve(
        residual, 0.0, Effort(_MOST_STEPS), is_rough=True, reduction=share**2
    )
    is_finished = solution.convergence is not None and solution.convergence.steps < _MOST_STEPS
    is_most = problem.counts[linked].sum() > _MOST * problem.counts.sum()
    return _shown(solution, linked) if is_finished and is_most else None


def shown_by(solution: Solution, size: int) -> Connectivity | None:
    """A solve that has allowed for the weakest of links has met it, if its noise moved that."""
    seen = solution.convergence
    is_exact = seen is not None and solution.remaining < _MISS * seen.largest_step
    return _shown(solution, np.ones(size, bool)) if is_exact else None


def _shown(solution: Solution, linked: Array) -> Connectivity | None:
    assert solution.convergence
    gap = solution.convergence.least_eigenvalue()
    return Connectivity(gap, linked) if gap >= _LEAST_GAP else None
