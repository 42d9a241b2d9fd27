"""The start of a robust fit: a ladder of widths, from one that takes in nearly all residuals.

The loop itself narrows the peak, by at most half in a round, so that far channels can follow. If
it ends on what may be background, the rungs below are tried, and the best marginal likelihood wins.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpucal._backends.base import Histograms
from gpucal._backends.mixture import CENTRES, SIDEBAND, explain
from gpucal._backends.model import link_keys, residuals
from gpucal._backends.numpy_backend import NumpyBackend
from gpucal._base.hashing import bits, lots, mixed
from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import zeros_beside
from gpucal._solver.connectivity import probe
from gpucal._solver.linear import Equations
from gpucal._solver.loop import MOST_ROUNDS, SOLVE_SHARE, Stage, one_round
from gpucal._solver.objective import Objective, State
from gpucal._solver.robust.background import fit_background
from gpucal._solver.robust.noise import ByChannel, Noise
from gpucal._solver.robust.ticks import tick_of

# A rung is left once a round changes less than this.
_RUNGS, _ROUNDS_A_RUNG, _STILL = 5, 6, 0.25
# The factor on the offsets' spread that makes the lower rungs worth a try.
_GROWTH = 1.5
_SAMPLE_PAIRS = 1 << 14
# A peak that gains less than this for each of its pairs, over no peak at all, may be background.
_CLEAR_GAIN = 0.3


def top_rung(objective: Objective, states: list[State]) -> State:
    """From the state that fits best."""
    problem = objective.problem
    problem.follow(states[0].unknowns[: problem.size])
    sample = problem.sample
    # With pairs to spare, a channel that the narrowing peak leaves behind is found again later.
    problem.connectivity = probe(problem)
    if hurries := problem.connectivity and not states[0].timeline:
        states = [*states, _at_plain_means(objective, states[0])]
    squares = [
        residuals(sample, objective.design(state), np.asarray(state.unknowns)) ** 2
        for state in states
    ]
    best = int(np.argmin([np.quantile(each, 0.75) for each in squares])) if states[1:] else 0
    variance = float(np.minimum(squares[best], np.quantile(squares[best], 0.99)).mean())
    least = max(tick_of(problem) / 2, min(10 * objective.tol, 1e-3)) ** 2
    noise = Noise.first(sample, variance, least, zeros_beside(states[0].unknowns, problem.size))
    state = replace(states[best], noise=noise, variance=noise.variance, gradient=None)
    return _narrowed_on_sample(objective, state) if hurries else state


def _at_plain_means(objective: Objective, state: State) -> State:
    """Roughly. Under little background they are near the limit, and cost less than a round."""
    before = objective.problem.before
    equations = Equations.of_offsets(objective.problem, before.weight)
    means = equations.solve(before.pull, objective.tol, share=SOLVE_SHARE, is_rough=True)
    return state.moved(means.correction - state.unknowns[objective.channels])


def _narrowed_on_sample(objective: Objective, state: State) -> State:
    """As far as the peak narrows while the constants stand still."""
    noise, unknowns = state.noise, np.asarray(state.unknowns)
    assert noise
    sample, alike = (
        NumpyBackend(_small_sample(objective)),
        ByChannel(np.zeros(objective.problem.size)),
    )
    sample.configure(objective.design(state)._replace(factors=None, by_hits=False))
    own, noise = noise.own_odds, replace(noise, own_variance=alike, own_odds=alike)
    for _ in range(MOST_ROUNDS):
        found = sample.evaluate(unknowns, noise.mixture(alike.values)).histograms
        found = Histograms(*(each / objective.independent_weight(state) for each in found))
        noise, wider = (
            noise.with_background(found, found.sideband, SIDEBAND).with_peak(found),
            noise,
        )
        if noise.variance > wider.variance / 2:
            break
    return replace(
        state, noise=replace(noise, own_variance=own, own_odds=own), variance=noise.variance
    )


def _small_sample(objective: Objective) -> PackedPairs:
    """Chosen by value, so that the order of the rows does not matter."""
    sample = objective.problem.sample
    keys = bits(np.abs(sample.delta).astype(np.float32)) + mixed(
        link_keys(sample.first, sample.second), 0
    )
    some = sample.select(lots(keys) < _SAMPLE_PAIRS / len(sample))
    return some if len(some) > _SAMPLE_PAIRS / 2 else sample


def lower_rungs(objective: Objective, state: State, factor: float | None = None) -> list[State]:
    """Below an evaluated state, each half as wide as the last: down to this factor on its width,
    or else as far as seems worth it."""
    assert state.noise
    sample, above, rungs = objective.problem.sample, state, list[State]()
    noise = state.noise.with_likelier_background(sample, np.ones(len(sample)))
    if noise is not state.noise:
        state = replace(state, noise=noise)
        state = replace(state, gradient=objective.gradient(state))
    for number in range(round(-math.log2(factor)) if factor else _RUNGS):
        assert state.noise
        if state.variance <= state.noise.least_variance or not objective.effort.left:
            break
        noise = state.noise.halved(state.sums.histograms)
        state = replace(state, noise=noise, variance=noise.variance)
        for _ in range(_ROUNDS_A_RUNG):
            state, change = one_round(objective, state, Stage.BACKGROUND)
            if change < _STILL:
                break
        rungs.append(state)
        # Background in the peak draws the offsets together. If there is none, they now stay put.
        is_real = state.cost > above.cost and _spread(state) < _GROWTH * _spread(above)
        if is_real and not factor and not number:
            return []
    return rungs


def _has_s12(pairs: PackedPairs) -> bool:
    return bool(np.any(pairs.columns.get("s12", 0.0)))


def _spread(state: State) -> float:
    assert state.prior
    return math.sqrt(sum(layer.usual for layer in state.prior.layers))


def with_likelier_background(objective: Objective, state: State) -> State:
    """For a peak that has been found."""
    assert state.noise
    if not _has_s12(objective.problem.sample):
        return state
    sample = _small_sample(objective)
    residual = residuals(sample, objective.design(state), np.asarray(state.unknowns))
    strays = explain(sample, residual, state.host_mixture).stray
    return replace(state, noise=state.noise.with_likelier_background(sample, strays))


def margin(objective: Objective, state: State) -> float:
    """The fall of the cost that chance and a finer background can account for."""
    return 10 * state.sharing.factor + 0.003 * objective.problem.census.pairs


def is_clear(objective: Objective, state: State) -> bool:
    """Whether the peak explains much that no background could."""
    assert state.noise
    # Background may follow s12, but not the offsets.
    if (
        _has_s12(objective.problem.sample)
        and 2 * _spread(state) ** 2 < _CLEAR_GAIN**2 * state.variance
    ):
        return False
    found = state.sums.histograms
    density = fit_background(found.differences, found.differences, state.noise.finest)[0]
    gain = _gain(objective, state, density.at(CENTRES) / state.mixture.width)
    return bool(
        gain > _CLEAR_GAIN * objective.problem.census.pairs * found.signal.sum() / found.pairs.sum()
    )


def stands_out(objective: Objective, state: State) -> bool:
    """Whether the peak explains more than the background that its sidebands show."""
    return bool(_gain(objective, state, state.mixture.background) > margin(objective, state))


def _gain(objective: Objective, state: State, density: Floats) -> float:
    """Of the state over background alone, with this density in the evaluation's bins."""
    pairs = state.sums.histograms.differences
    each = -float((pairs * np.log(density)).sum() / pairs.sum())
    return each * objective.problem.census.pairs - state.cost
