"""What a fit learns between its loops: how pairs share hits, a smooth component, and changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpucal._machines.vectors import totals
from gpucal._solver.changes.search import ChangeSearch, PairNoise
from gpucal._solver.connectivity import probe
from gpucal._solver.hits import EqualTimes, clustered_sharing
from gpucal._solver.levels.smooth import smooth_levels
from gpucal._solver.levels.trend import Trend
from gpucal._solver.loop import Stage, one_round, settle
from gpucal._solver.objective import Objective, State

_MOST_REVISIONS = 100
_MOST_LINKS = 1 << 22
# Residuals below a picosecond are what the solver left.
_LEAST_VARIANCE = 1e-6


class Learner:
    def __init__(self, objective: Objective, changes: ChangeSearch | None) -> None:
        self.objective, self.changes = objective, changes

    def plain(self, state: State) -> State:
        """The priors and the timeline of a Gaussian fit."""
        objective, problem = self.objective, self.objective.problem
        state = settle(objective, state)
        state, before = self.with_sharing(state), state
        if state.prior:
            problem.connectivity = problem.connectivity or probe(problem, problem.before.weight)
            state = self.smoothed(state)
        if state.sharing != before.sharing or state.prior is not before.prior:
            state = settle(objective, state)
        return self.revised(state)

    def with_sharing(self, state: State) -> State:
        """As the residuals show it. The back end's weights must be the state's."""
        objective, problem, gradient = self.objective, self.objective.problem, state.gradient
        if problem.has_events and problem.shares_hits and gradient:
            signal = totals(objective.signal_shares(state) * problem.before.weight)[0] / 2
            curvature = gradient.firmness * gradient.total_weight
            independent = problem.mean_weight * gradient.square / (signal + 1e-300) * curvature
            return replace(state, sharing=clustered_sharing(problem, state.unknowns, independent))
        if problem.has_events or not (times := EqualTimes(problem)).has_repeats:
            return state
        mixture = state.host_mixture if state.noise else None
        sharing = times.sharing(objective.design(state), np.asarray(state.unknowns), mixture)
        return replace(state, sharing=sharing)

    def smoothed(self, state: State) -> State:
        """With a smooth component, unless the back end's weights are known to link well."""
        problem, prior = self.objective.problem, state.prior
        if prior is None or problem.connectivity:
            return state
        if problem.smooth_modes and state.noise and state.gradient:
            problem.smooth_modes = problem.smooth_modes.reweighted(state.gradient.weight)
        links = problem.backend.links(most=_MOST_LINKS)
        levels, trend = smooth_levels(links, prior.tree) if links else [], None
        if prior.held_ridge is None and problem.smooth_modes:
            bends = np.arange(problem.size), problem.smooth_modes.bends
            trend = Trend.of_modes([bends], problem.size)
        elif prior.held_ridge is None and links and levels:
            trend = Trend.of(links, problem.group)
        if not levels and not trend:
            return state
        return replace(state, prior=prior.with_smooth_component(problem, levels, trend))

    def noise(self, state: State) -> PairNoise:
        objective, gradient = self.objective, state.gradient
        assert gradient
        pairs = objective.problem.counts * np.asarray(objective.signal_shares(state))
        return PairNoise(
            variance=max(state.variance, _LEAST_VARIANCE) * objective.problem.mean_weight,
            sharing=state.sharing.factor,
            pair_weight=np.asarray(gradient.weight) / np.maximum(pairs, 1e-9),
            firmness=gradient.firmness,
            mixture=state.host_mixture if gradient.mixture else None,
        )

    def revised(self, state: State) -> State:
        """With the changes that the residuals show. The back end's weights must be the state's."""
        objective, is_settled = self.objective, True
        for _ in range(_MOST_REVISIONS):
            if self.changes is None or state.timeline is None or not objective.effort.left:
                break
            design, unknowns = objective.static_design(state), np.asarray(state.unknowns)
            if found := self.changes.revised(design, state.timeline, unknowns, self.noise(state)):
                timeline, vector = found[0], objective.problem.backend.vector(found[1])
                state = replace(state, timeline=timeline, unknowns=vector, gradient=None)
                # A robust fit's weights depend on the changes.
                if is_settled := state.noise is not None:
                    state = settle(objective, state)
                else:
                    state = one_round(objective, state, Stage.BACKGROUND)[0]
            elif is_settled:
                break
            else:  # the noise is now lower, and may show more
                state, is_settled = self.with_sharing(settle(objective, state)), True
        if self.changes:
            objective.problem.backend.configure(objective.design(state))
            objective.problem.follow(state.unknowns)
        return state
