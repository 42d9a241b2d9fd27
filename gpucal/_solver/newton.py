"""The end of a fit: the noise and the priors are held, so that there is one F to minimise."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._machines.vectors import Vector, largest, padded, totals
from gpucal._solver.linear import Equations, Obstacle
from gpucal._solver.loop import SOLVE_SHARE
from gpucal._solver.objective import Objective, State

# The first share of the safer weights, and its factor after each step that lowers F.
_FIRST_DAMPING, _RELAXING = 0.1, 0.2
# In widths, the longest step of a channel whose own curvature is no guide.
_TRUST_RADIUS = 1.0
_MOST_STEPS_WITHOUT_PROGRESS = 100


class Converged(NamedTuple):
    # The back end's design and weights are those of its gradient.
    state: State
    remaining: float
    obstacle: Obstacle | None = None


class _Linearised(NamedTuple):
    state: State
    equations: Equations
    residual: Vector


def converge(objective: Objective, state: State) -> Converged:
    tol = max(objective.tol, 4 * float(np.spacing(largest(state.unknowns))))
    sizes: list[float] = []
    if state.noise and objective.problem.has_whole_events:
        # A hit on the edge of being trimmed, or of a bin, would go to and fro for ever.
        objective.gradient(state)
        state = replace(state, noise=replace(state.noise, keeps_choices=True))
    while True:
        state, remaining = _descend(objective, state, sizes, tol)
        if state.noise or state.gradient is None:
            state, equations, residual = _linearised(objective, state, damping=1.0)
        if state.noise:
            # A channel on a flat stretch of F moves slowly, and hides behind the faster ones.
            inverse = _newton(objective, _Linearised(state, equations, residual), 0.0).inverse
            own = (equations.gauge.balanced(residual) * inverse)[objective.channels]
            remaining = max(remaining, largest(own))
        if remaining <= tol or not objective.effort.left:
            return Converged(state, remaining)
        if _is_wandering(sizes):
            return Converged(state, remaining, Obstacle("wandering"))


def _descend(
    objective: Objective, state: State, sizes: list[float], tol: float
) -> tuple[State, float]:
    """Until the steps, whose ``sizes`` are noted, say that the limit is near; and how near.

    A robust fit takes Newton's steps, damped with the weights of expectation–maximisation
    (Levenberg and Marquardt). One that raises F is taken back.
    """
    is_linear = state.noise is None and state.scale_variances is None
    accuracy, share = (tol / 2, 0.0) if is_linear else (tol / 10, SOLVE_SHARE)
    # Walk scales take their curve as given, and a hit the rest of its event, so neither fit is a
    # minimum of F.
    has_least_cost = state.scale_variances is None and not objective.problem.has_whole_events
    # Single precision leaves this much noise in F.
    rounding = 1e-3 + 1e-6 * math.sqrt(objective.problem.census.pairs)
    damping, remaining = _FIRST_DAMPING if state.noise else 1.0, math.inf
    before: State | None = None
    while remaining > tol and objective.effort.left and not _is_wandering(sizes):
        here = _linearised(objective, state, damping)
        if before and here.state.cost > before.cost + rounding:
            state, before = before, None
            damping = min(max(damping / _RELAXING**2, _FIRST_DAMPING), 1)
            continue
        equations = _newton(objective, here, damping) if damping < 1 else here.equations
        solution = equations.solve(here.residual, accuracy, objective.effort, share=share)
        before = here.state if damping < 1 and has_least_cost else None
        state = here.state.moved(solution.correction)
        sizes.append(largest(solution.correction))
        remaining = solution.remaining + (1e-9 * sizes[-1] if is_linear else _left(sizes, tol))
        if state.noise:
            is_convex = math.isfinite(solution.remaining)
            damping = damping * _RELAXING if is_convex else min(damping / _RELAXING, 1)
    return state, remaining


def _linearised(objective: Objective, state: State, damping: float) -> _Linearised:
    gradient = objective.gradient(state, newton=1 - damping)
    equations = objective.equations(state, gradient.diagonal)
    state = objective.centred(state, equations)
    force = equations.force(departure := objective.departure(state))
    cost = gradient.cost + objective.in_cost(state, totals(departure * force)[0])
    state = replace(state, gradient=gradient, cost=cost)
    return _Linearised(state, equations, gradient.pull - force)


def _newton(objective: Objective, here: _Linearised, damping: float) -> Equations:
    """With the true curvature, raised where a channel would step beyond the trust radius."""
    state, sums, channels = here.state, here.state.sums, objective.channels
    assert state.gradient
    assert here.equations.ridge is not None
    own = sums.curvature + damping * (sums.weight - sums.curvature)
    least = np.abs(here.residual[channels]) / (_TRUST_RADIUS * math.sqrt(state.variance))
    raised = np.maximum(least - own - here.equations.ridge[channels], 0.0)
    diagonal = state.gradient.diagonal.copy()
    diagonal[channels] = np.maximum(own + raised, 0.05 * sums.weight)
    ridge = here.equations.ridge + padded(raised, len(diagonal))
    return replace(objective.equations(state, diagonal), ridge=ridge, is_indefinite=True)


def _is_wandering(sizes: list[float]) -> bool:
    return bool(sizes) and len(sizes) - int(np.argmin(sizes)) > _MOST_STEPS_WITHOUT_PROGRESS


def _left(sizes: list[float], tol: float) -> float:
    """The distance to the limit, if the steps go on shrinking as they lately did."""
    if sizes[-1] <= tol / 10:  # the floor of the linear solves
        return sizes[-1]
    rate = max(sizes[-1] / (sizes[-2] + 1e-300), SOLVE_SHARE) if len(sizes) > 1 else 1.0
    return sizes[-1] * rate / (1 - rate) if rate < 1 else math.inf
