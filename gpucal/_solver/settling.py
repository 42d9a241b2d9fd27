"""Plain means with more to learn than the offsets: terms, the spreads of levels, and changes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._solver.changes.search import Noise
from gpucal._solver.fit import Fit
from gpucal._solver.rounds import Point, Rounds
from gpucal._solver.sharing import SharedHits

_MOST_ROUNDS, _MOST_REVISIONS = 40, 100
_ROUNDS_A_TEST = 8
# Changes are looked for in the residuals of a solve that is this exact, relative to its step.
_SEARCH_SHARE = 0.03
# Residuals below a picosecond are what the solver left.
_LEAST_VARIANCE = 1e-6


class Settled(NamedTuple):
    point: Point
    sharing: float = 1.0
    noise: Noise | None = None


class PlainSearch:
    """The priors and the timeline are learnt first, and then held while the fit converges."""

    def __init__(self, rounds: Rounds) -> None:
        self._rounds, self._problem = rounds, rounds.problem

    def fit(self, point: Point) -> Fit:
        rounds, problem = self._rounds, self._problem
        point, sharing, noise = self.settle(point)
        point, measured, remaining, obstacle = rounds.converge(point, None)
        solver = rounds.solver(point, measured)
        sums = problem.backend.sweep(point.unknowns, problem.cuts)
        design = rounds.design(point)
        return Fit(problem, design, point, solver, sums, remaining, obstacle, None, sharing, noise)

    def settle(self, point: Point) -> Settled:
        rounds, state = self._rounds, Settled(point)
        if not (
            point.timeline or point.prior.hierarchy or (rounds.terms and rounds.terms.fits_scales)
        ):
            return state
        self._shared_hits = SharedHits(self._problem)
        state, is_learnt = self._learnt(state), True
        for _ in range(_MOST_REVISIONS):
            assert state.noise is not None
            if revised := rounds.revised(state.point, state.noise):
                state, is_learnt = self._round(Settled(revised), test_prior=False)[0], False
            elif is_learnt:
                break
            else:  # the noise is now lower, and may show more
                state, is_learnt = self._learnt(state), True
        return state

    def _learnt(self, state: Settled) -> Settled:
        is_still = False
        for number in range(1, _MOST_ROUNDS):
            is_tested = is_still or number % _ROUNDS_A_TEST == 0
            state, is_still = self._round(state, test_prior=is_tested)
            if (is_still and is_tested) or not self._rounds.effort.left:
                break
        return state

    def _round(self, state: Settled, *, test_prior: bool) -> tuple[Settled, bool]:
        """The new state, and whether it is much like the old one."""
        rounds, problem, point = self._rounds, self._problem, state.point
        measured, channels = rounds.measure(point, None), slice(problem.size)
        square = problem.backend.sweep(point.unknowns).square[0]
        sharing = self._shared_hits.measure(rounds.design(point), point.unknowns).factor
        pairs, taken = problem.census.pairs, sharing * point.freedom(problem, problem.before.weight)
        # Of a pair of unit weight.
        variance = float(square.sum()) / 2 / max(pairs - taken, pairs / 10, 1)
        variance = max(variance, _LEAST_VARIANCE**2 * problem.mean_weight)
        if (prior := point.prior).hierarchy:
            offsets, weight = point.unknowns[channels], measured.diagonal[channels]
            if test_prior:
                prior = prior.tested(
                    problem, offsets=offsets, weight=weight, variance=variance * sharing
                )
            prior = prior.relearnt(
                problem,
                offsets=offsets,
                weight=weight,
                pull=measured.pull[channels],
                variance=variance * sharing,
                credible=np.ones(problem.size, bool),
            )
        point = rounds.with_scale_prior(replace(point, prior=prior), measured, variance)
        solver = rounds.solver(point, measured)
        point, solution = rounds.step(point, measured, solver, _SEARCH_SHARE)
        moves = np.abs(solution.correction[: point.timeline.start if point.timeline else None])
        is_still = (
            np.quantile(moves, 0.9) < 1e-3
            and point.scales_free == state.point.scales_free
            and prior.is_like(state.point.prior)
        )
        usual = max(variance, _LEAST_VARIANCE * problem.mean_weight)
        noise = Noise(usual, sharing, problem.before.weight / problem.counts)
        return Settled(point.moved(solution.correction), sharing, noise), bool(is_still)
