"""Whether a channel that the fit rejects is hot, or merely wide.

Small steps cannot tell: under a narrow peak, a wide channel's pairs are background, and stay so.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpucal._backends.model import residuals
from gpucal._base.types import Array
from gpucal._machines.vectors import totals
from gpucal._solver.loop import settle
from gpucal._solver.objective import Objective, State
from gpucal._solver.problem import THIN_HITS, sums_by
from gpucal._solver.robust.peaks import candidates_of

_SAMPLE_PAIRS, _MOST_A_CHANNEL = 1 << 16, 1000
# The factors on a pair's variance that are tried, and the shares of signal.
_FACTORS, _SHARES = 4.0 ** np.arange(6), (0.02, 0.1, 0.3, 0.6, 0.9, 0.99)
# In ln(likelihood).
_CLEAR_GAIN = 10.0
# The logarithm from which a channel's own variance or odds count as raised.
_RAISED = 1.0


def widened(objective: Objective, state: State, doubtful: Array, usual: float) -> State:
    """With a width of their own for those of these channels whose pairs clearly have one, and
    then have much the ``usual`` share of signal."""
    problem, noise = objective.problem, state.noise
    assert noise
    if not (doubtful := doubtful & (problem.counts > THIN_HITS)).any():
        return state
    quota = min(max(_SAMPLE_PAIRS / doubtful.sum(), 3 * THIN_HITS), _MOST_A_CHANNEL)
    sample = problem.backend.sample(doubtful * quota / problem.counts)
    sample = sample.select(doubtful[sample.first] != doubtful[sample.second])
    channels, own = np.unique(
        np.where(doubtful[sample.first], sample.first, sample.second), return_inverse=True
    )
    residual = residuals(sample, objective.design(state), np.asarray(state.unknowns))
    pairs = candidates_of(
        sample, residual, state.host_mixture, noise.odds, objective.pair_counts(state, sample)
    )
    likelihoods = []
    for factor in _FACTORS:
        variance = factor * pairs.search_variance
        shares = [share for share in _SHARES if factor == 1 or share > usual / 2]
        peak = np.exp(-(residual**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        mixed = (np.log(share * peak + (1 - share) * pairs.density) for share in shares)
        likelihoods.append(
            np.max([sums_by(own, pairs.weight * each, len(channels)) for each in mixed], axis=0)
        )
    gains = np.array(likelihoods) - likelihoods[0]
    factors = np.ones(problem.size)
    factors[channels] = np.where(gains.max(axis=0) > _CLEAR_GAIN, _FACTORS[gains.argmax(axis=0)], 1)
    if not (is_wide := factors > 1).any():
        return state
    variances = noise.own_variance.values * ~is_wide + np.log(2 * factors - 1)
    noise = replace(
        noise,
        own_variance=noise.own_variance._replace(values=variances),
        own_odds=noise.own_odds._replace(values=noise.own_odds.values * ~is_wide),
    )
    return replace(state, noise=noise)


def with_odds_relearnt(objective: Objective, state: State, usual: float) -> State:
    """Wide channels with much the ``usual`` share of signal learn their odds of background anew.

    While all had one width, only those odds could excuse them. A wide peak looks too much like
    background for small steps to take that back.
    """
    assert state.noise
    odds, variance = state.noise.own_odds, state.noise.own_variance
    are_both_raised = np.minimum(variance.values, odds.values) > _RAISED
    is_reset = are_both_raised & (objective.signal_shares(state) > usual / 2)
    if not totals(1.0 * is_reset)[0]:
        return state
    odds = odds._replace(values=odds.values * ~is_reset)
    return settle(objective, replace(state, noise=replace(state.noise, own_odds=odds)))
