"""The one loop: evaluate, solve, and update the noise and the priors.

The weights of an evaluation give a sum of squares that lies above F and touches it, so a step
towards its least value lowers F too (expectation–maximisation).
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from gpucal._backends.mixture import SIDEBAND
from gpucal._machines.vectors import Vector, totals
from gpucal._solver.hits import CREDIBLE_HITS
from gpucal._solver.linear import Equations
from gpucal._solver.objective import Gradient, Objective, State
from gpucal._solver.problem import THIN_HITS

# Learning ends once a round changes the widths and the spreads by less than this share of
# themselves, and the constants by less than three times that share of their errors.
_SETTLED, _STEP_ALLOWANCE = 0.03, 3
# It also ends once changes below this have not become smaller for so many rounds.
_CYCLE, _PATIENCE = 0.3, 3
MOST_ROUNDS = 60
# Each round's linear solve is this exact, relative to its step.
SOLVE_SHARE = 0.05
# Steps are stretched by the inverse firmness, up to this. Firmer channels would overshoot.
_MOST_STRETCH = 3.0
# Background below this share is no more than the tails of a clean peak.
_CLEAN = 0.01
# Of residuals that only rounding has left.
_LEAST_VARIANCE = 1e-12


class Stage(IntEnum):
    """What is learnt of a mixture. Each includes those before it."""

    BACKGROUND = 0
    WIDTH = 1
    OWN_WIDTHS = 2  # and the tails, which would stand in for them if they came first


def settle(
    objective: Objective, state: State, stage: Stage = Stage.OWN_WIDTHS, rival: State | None = None
) -> State:
    """Rounds until little changes, or until the peak has come back to a better ``rival``'s."""
    # An earlier stage need only prepare the next.
    enough, changes = _SETTLED * (1 if stage == Stage.OWN_WIDTHS else 2), []
    for _ in range(MOST_ROUNDS):
        state, change = one_round(objective, state, stage)
        changes.append(change)
        is_beaten = rival and state.variance > rival.variance / 2 and state.cost > rival.cost
        # Thin channels may pass in and out of an outlier's freedom for ever.
        is_cycling = len(changes) - int(np.argmin(changes)) > _PATIENCE and change < _CYCLE
        if change < enough or is_cycling or is_beaten or not objective.effort.left:
            break
    return state


def one_round(objective: Objective, before: State, stage: Stage) -> tuple[State, float]:
    """The next state, and how much that differs."""
    gradient = objective.gradient(before)
    state = replace(before, gradient=gradient)
    if state.noise is None:
        state = replace(state, variance=_variance_of_residuals(objective, state, gradient))
    state = _with_scale_prior(objective, state, gradient)

    stretch = min(1 / gradient.firmness, _MOST_STRETCH)
    equations = objective.equations(state, gradient.diagonal, stretch)
    state = objective.centred(state, equations)
    force = equations.force(departure := objective.departure(state))
    residual, tol = stretch * gradient.pull - force, objective.tol / 1000
    step = equations.solve(residual, tol, objective.effort, share=SOLVE_SHARE, is_rough=True)[0]
    penalty, gain = (v / stretch for v in totals(departure * force, step * residual))
    state = replace(
        state.moved(step), cost=gradient.cost + objective.in_cost(state, penalty - gain)
    )

    changes = [_in_errors(objective, state, gain)]
    if state.prior:
        state, change = _with_prior_learnt(objective, state, equations, step, stretch)
        changes.append(change)
    if state.noise:
        state, change = _with_noise_learnt(objective, state, stage)
        changes.append(change)
    return state, max(*changes, abs(math.log(state.variance / before.variance)) / 2)


def _in_errors(objective: Objective, state: State, square: float) -> float:
    """The size of a step that lowers the sum of squares by so much, as ``_SETTLED`` counts it."""
    each = abs(square) / objective.unit_variance(state) / (state.freedom(objective.problem) + 1)
    return math.sqrt(each) / _STEP_ALLOWANCE


def _variance_of_residuals(objective: Objective, state: State, gradient: Gradient) -> float:
    problem, pairs = objective.problem, objective.problem.census.pairs
    left = max(pairs - state.sharing.factor * state.freedom(problem), pairs / 10, 1)
    return max(gradient.square / problem.mean_weight / left, _LEAST_VARIANCE)


def _with_prior_learnt(
    objective: Objective, state: State, equations: Equations, step: Vector, stretch: float
) -> tuple[State, float]:
    """After this step of these equations; and how much the prior has changed."""
    problem, gradient, offsets = (
        objective.problem,
        state.gradient,
        state.unknowns[objective.channels],
    )
    assert gradient
    assert state.prior
    if len(state.unknowns) > problem.size:
        equations = objective.equations(state, gradient.weight, stretch)
    hierarchy, variance = equations.hierarchy, stretch * objective.unit_variance(state)
    assert hierarchy
    found = gradient.sums and gradient.sums.histograms
    is_clean = found is None or bool(found.signal.sum() > (1 - _CLEAN) * found.pairs.sum())
    credible = objective.hits(state) * objective.signal_shares(state) > CREDIBLE_HITS
    prior, change = state.prior.learnt(equations, offsets, variance, credible | is_clean)
    if prior.trend:
        pull = (stretch * gradient.pull - problem.backend.product(step))[objective.channels]
        prior, step = prior.with_trend_learnt(equations, offsets, pull, variance)
        state = state.moved(step)
        change = max(change, _in_errors(objective, state, *totals(step * hierarchy.force(step))))
    leverage = prior.offset_variances(hierarchy, 2 * gradient.total_weight + 1e-300)
    cost = state.cost + state.sharing.factor * prior.complexity
    return replace(state, prior=prior, leverage=leverage, cost=cost), change


def _with_noise_learnt(objective: Objective, state: State, stage: Stage) -> tuple[State, float]:
    """And how much the channels' own widths have changed."""
    assert state.noise
    problem, sums, found = objective.problem, state.sums, state.sums.histograms
    hits, change = objective.hits(state), 0.0
    pairs = problem.before.weight / objective.independent_weight(state)
    noise = state.noise.with_background(found, found.sideband, SIDEBAND)
    noise = noise.with_own_odds(sums, pairs, hits > THIN_HITS)
    if stage >= Stage.WIDTH:
        noise = noise.with_peak(found, with_tails=stage >= Stage.OWN_WIDTHS)
        noise = noise.with_charge_curve(found)
    if stage >= Stage.OWN_WIDTHS:
        credible = hits * objective.signal_shares(state) > THIN_HITS
        noise = noise.with_own_variances(sums, credible, problem.own_share)
        moved = noise.own_variance.values - state.noise.own_variance.values
        change = math.sqrt(totals(moved**2)[0] / problem.size) / 2
    return replace(state, noise=noise, variance=noise.variance), change


def _with_scale_prior(objective: Objective, state: State, gradient: Gradient) -> State:
    if (terms := objective.terms) is None or not terms.fits_scales:
        return state
    variances = terms.scale_variances(
        state.unknowns,
        gradient.diagonal,
        gradient.pull,
        objective.unit_variance(state),
        are_free=state.scale_variances is not None,
    )
    unknowns = state.unknowns.copy()
    unknowns[terms.scales] *= variances is not None
    return replace(state, unknowns=unknowns, scale_variances=variances)
