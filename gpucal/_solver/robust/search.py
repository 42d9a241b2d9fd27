"""The course of a robust fit: find the peak, then try what small steps cannot reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpucal._backends.model import residuals
from gpucal._base.types import Array, Floats
from gpucal._solver.connectivity import probe
from gpucal._solver.learning import Learner
from gpucal._solver.levels.tree import lowest_of
from gpucal._solver.loop import Stage, settle
from gpucal._solver.objective import State
from gpucal._solver.robust.cross_talk import find_cross_talk
from gpucal._solver.robust.ladder import (
    is_clear,
    lower_rungs,
    margin,
    stands_out,
    with_likelier_background,
)
from gpucal._solver.robust.narrowing import narrowing_factor
from gpucal._solver.robust.own_widths import widened, with_odds_relearnt
from gpucal._solver.robust.ties import Ties, find_ties

_MOST_TRIES = 4
# Once a search moves less than this share of the channels, another is not worth its time.
_FEW_CHANNELS = 0.01
# Higher odds only show that the fit is lost, and would hide the peak from a search.
_MOST_SEARCH_ODDS = 4.0
_MOSTLY_SIGNAL = 0.65
# Below this many pairs for each offset, residuals say little about the noise.
_REDUNDANT = 3


class RobustSearch:
    def __init__(self, learner: Learner) -> None:
        self._learner, self._objective = learner, learner.objective
        self._problem = learner.objective.problem

    def fit(self, state: State) -> tuple[State, Array]:
        """From the top rung. Also returns the parts that no significant peak ties together."""
        objective, problem = self._objective, self._problem
        state = settle(objective, state, Stage.WIDTH)
        state = self._learner.with_sharing(state)
        is_redundant = problem.census.pairs > _REDUNDANT * state.freedom(problem)
        if is_redundant and not is_clear(objective, state):
            state = self._better(state, self._from_ladder(state))
        state = with_likelier_background(objective, state)
        # Channels get widths of their own only now, since a lost one would widen to its background.
        ties, state = self._placed(state)
        doubtful, usual = self._doubtful(state)
        state = widened(objective, state, doubtful & (ties.shifts == 0), usual)
        state = settle(objective, self._learner.smoothed(state))
        state = placed = with_odds_relearnt(objective, state, usual)
        if is_redundant:
            state = self._better(state, self._from_links(state))
            state = self._with_cross_talk(state)
        state = self._learner.revised(state)
        if state.unknowns is placed.unknowns and not ties.shifts.any():
            if state.prior and state.prior.held_ridge is not None:
                return state, ties.parts
            # What was tied stays so. The rest may join, now that it has its widths.
            ties = self._search(state, ties.parts, np.zeros(problem.size, bool))
            if not ties.shifts.any():
                return state, ties.parts
        for _ in range(_MOST_TRIES):
            ties, state = self._placed(state)
            if not ties.shifts.any():
                break
            state = self._learner.revised(settle(objective, state))
            if np.count_nonzero(ties.shifts) < _FEW_CHANNELS * problem.size:
                break
        return state, ties.parts

    def _search(self, state: State, parts: Array, doubtful: Array) -> Ties:
        assert state.noise
        odds = min(state.noise.odds, _MOST_SEARCH_ODDS)
        return find_ties(self._objective, state, parts=parts, odds=odds, doubtful=doubtful)

    def _better(self, state: State, other: State | None, price: float = 0.0) -> State:
        """The other state, if it is clearly better at that price."""
        needed = margin(self._objective, state) + price
        return self._evaluated(other if other and other.cost < state.cost - needed else state)

    def _evaluated(self, state: State) -> State:
        """With the back end's weights, which a proposal may have changed."""
        if self._objective.latest is state.gradient:
            return state
        return replace(state, gradient=self._objective.gradient(state))

    def _from_ladder(self, state: State) -> State | None:
        """What looks like the peak may be a peaked background, with the signal on top of it."""
        rungs = (
            rung
            for rung in lower_rungs(self._objective, state)
            if stands_out(self._objective, rung)
        )
        best = min(rungs, key=lambda rung: rung.cost, default=None)
        return best and self._settled(best, Stage.WIDTH, state)

    def _from_links(self, state: State) -> State | None:
        """Likewise, where the pairs of single links agree more closely than the widths allow."""
        objective, sample = self._objective, self._problem.repeated_links
        if not len(sample):
            return None
        residual = residuals(sample, objective.design(state), np.asarray(state.unknowns))
        factor = narrowing_factor(sample, residual, state.host_mixture)
        if not factor or not (rungs := lower_rungs(objective, state, factor)):
            return None
        narrow = self._settled(
            _moved(rungs[-1], self._ties(rungs[-1]).shifts), Stage.OWN_WIDTHS, state
        )
        return narrow if narrow and narrow.variance < state.variance / 2 else None

    def _settled(self, state: State, stage: Stage, rival: State) -> State | None:
        state = settle(self._objective, state, stage, rival)
        return state if stands_out(self._objective, state) else None

    def _with_cross_talk(self, state: State) -> State:
        # Cross-talk belongs to a link, and whole events have none.
        found = None if self._problem.has_whole_events else find_cross_talk(self._objective, state)
        if found is None:
            return state
        other = replace(state, noise=found.noise)
        other = replace(other, gradient=self._objective.gradient(other))
        other = settle(self._objective, _moved(other, self._ties(other).shifts))
        # The channels' own odds may mimic a spike, so an evident one need only be no worse.
        chance = margin(self._objective, state)
        return self._better(state, other, -2 * chance if found.evidence > chance else found.price)

    def _placed(self, state: State) -> tuple[Ties, State]:
        assert state.gradient
        self._problem.connectivity = probe(self._problem, state.gradient.weight)
        ties = self._ties(state, is_probed=True)
        return ties, _moved(state, ties.shifts)

    def _doubtful(self, state: State) -> tuple[Array, float]:
        """The channels with less signal than is usual, or far wider; and the usual share."""
        assert state.noise
        share = np.asarray(self._objective.signal_shares(state)).clip(max=1)
        counts = self._problem.counts
        usual = float(np.median(share))
        least = usual - np.maximum(0.25 * usual, 2 * np.sqrt(usual * (1 - usual + 1e-9) / counts))
        return (share < least) | np.asarray(state.noise.own_variance.values > 2), usual

    def _ties(self, state: State, is_probed: bool = False) -> Ties:
        problem, prior = self._problem, state.prior
        assert prior
        doubtful, usual = self._doubtful(state)
        parts = np.arange(problem.size, dtype=np.int32)
        # Where the weights are mostly signal and have no bottleneck, the sound channels are tied.
        if is_probed and problem.connectivity and usual > _MOSTLY_SIGNAL:
            sound = problem.connectivity.linked & ~doubtful
            parts = np.where(sound, lowest_of(np.where(sound, problem.group, -1)), parts)
        # A board may have pairs enough to be placed, even if none of its channels has.
        if prior.tree.mapped_levels:
            ties = self._search(state, lowest_of(prior.tree.members[1]), np.zeros_like(doubtful))
            if prior.held_ridge is not None or ties.shifts.any():
                return ties
        return self._search(state, parts, doubtful)


def _moved(state: State, shifts: Floats) -> State:
    """The channels that move start afresh, since their own parameters excused a wrong place."""
    noise, prior = state.noise, state.prior
    if not shifts.any() or noise is None or prior is None:
        return state
    # The prior makes room for them, until it has been learnt again.
    channels = prior.layers[0]._replace(variances=prior.layers[0].variances + shifts**2)
    state = replace(state, prior=replace(prior, layers=(channels, *prior.layers[1:])))
    variance, odds = (
        own._replace(values=np.minimum(own.values, np.where(shifts == 0, np.inf, most)))
        for own, most in ((noise.own_variance, 0), (noise.own_odds, 3))
    )
    return replace(state.moved(shifts), noise=replace(noise, own_variance=variance, own_odds=odds))
