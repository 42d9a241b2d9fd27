"""The course of a robust fit: settle, try what small steps cannot reach, then converge."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpucal._backends.base import Weighed
from gpucal._backends.graph import clock_tick
from gpucal._backends.model import residuals
from gpucal._base.hashing import lots
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.changes.search import Noise
from gpucal._solver.fit import Fit, Separation
from gpucal._solver.robust.cross_talk import find_cross_talk
from gpucal._solver.robust.learning import Estimate, learn_common, learn_odds, learn_variances
from gpucal._solver.robust.narrowing import narrowing_factor
from gpucal._solver.robust.ties import Ties, find_ties
from gpucal._solver.rounds import Point, Rounds, firmness_of, stretch_of
from gpucal._solver.sharing import SharedHits, Sharing

_SAMPLE_PAIRS = 1 << 15
_MOST_SETTLING_ROUNDS = 60
_MOST_TRIES, _MOST_REVISIONS = 4, 40
_HELD_ROUNDS = 3
_MANY_CHANNELS = 2000
_ROUNDS_A_TEST = 8
# The logarithm of a channel's variance over the common one.
_WIDENED = math.log(25)
# Higher odds only show that the fit is lost, and would hide the peak from a search.
_MOST_SEARCH_ODDS = 4.0
_MOSTLY_SIGNAL = 0.65
_COST_OF_A_SPIKE = 3.0
# Below this many pairs for each offset, residuals say little about the noise.
_REDUNDANT = 3
# Background below this share is no more than the tails of a clean peak.
_CLEAN = 0.01


@dataclass(frozen=True)
class State:
    point: Point
    estimate: Estimate
    sharing: Sharing
    weighed: Weighed | None = None
    # −ln of the likelihood with the offsets integrated out, roughly. Lower is better.
    cost: float = math.inf


class RobustSearch:
    def __init__(self, rounds: Rounds, *, whole_units: bool) -> None:
        """With ``whole_units``, no channel moves by itself."""
        self._rounds, self._problem, self._whole_units = rounds, rounds.problem, whole_units
        sample, share = self._problem.sample, _SAMPLE_PAIRS / self._problem.census.pairs
        self._sample = sample.select(lots(sample.columns["row"]) < share)
        # On quantised times, a peak narrower than a tick would lock on to one tick.
        self._least_variance = max(clock_tick(sample) / 2, min(10 * rounds.tol, 1e-3)) ** 2
        self._shared_hits = SharedHits(self._problem)
        # A lower cost is believed beyond what chance and a finer background account for.
        self._margin = 10 + 0.003 * self._problem.census.pairs

    def fit(self, start: Point, means: Point) -> Fit:
        problem = self._problem
        is_redundant = problem.census.pairs > _REDUNDANT * means.freedom(
            problem, problem.before.weight
        )
        may_start = is_redundant or means.prior.hierarchy or self._shows_no_noise(means)
        state = self._settle(self._begin([start, means] if may_start else [start]))
        for _ in range(_MOST_TRIES * is_redundant):
            moves = self._narrower, self._unwidened, self._with_cross_talk
            trials = filter(None, (move(state) for move in moves))
            best = min(trials, key=self._cost, default=state)
            if not self._cost(best) < self._cost(state) - self._margin:
                break
            if best.estimate.cross_talk is state.estimate.cross_talk is not None:
                # It was found for another peak, and must prove itself again.
                best = self._settle(replace(best, estimate=replace(best.estimate, cross_talk=None)))
            state = best
        state = self._revised(state)
        for attempt in range(_MOST_TRIES + 1):
            problem.probe_again()
            ties = self._ties(state, may_move=attempt < _MOST_TRIES, is_probed=True)
            if not ties.shifts.any():
                break
            state = self._revised(self._settle(_moved(state, ties.shifts)))
        return self._finish(state, ties.parts)

    def _residuals(self, point: Point) -> Floats:
        return residuals(self._sample, self._rounds.design(point), point.unknowns)

    def _begin(self, points: list[Point]) -> State:
        """From the point that fits best, and with a peak as wide as nearly all residuals."""
        point = min(points, key=lambda point: np.quantile(np.abs(self._residuals(point)), 0.75))
        squares = self._residuals(point) ** 2
        variance = float(np.minimum(squares, np.quantile(squares, 0.99)).mean())
        estimate = Estimate.first(self._sample, variance, self._least_variance, odds=0.1)
        # With pairs to spare, a channel that the narrowing peak leaves behind is found again later.
        if self._problem.gap is not None and not point.timeline:
            residual = self._residuals(point)
            for _ in range(_MOST_SETTLING_ROUNDS):
                wider, estimate = (
                    estimate,
                    learn_common(estimate, self._sample, residual, hold_width=False),
                )
                if estimate.variance > 0.8 * wider.variance:
                    break
        return State(point, estimate, Sharing())

    def _shows_no_noise(self, means: Point) -> bool:
        """Along long paths of single pairs, noise would add up and spread the plain means."""
        problem = self._problem
        expected = problem.before.misfit / problem.census.pairs / 2
        spread = float(np.mean(means.unknowns[: problem.size] ** 2))
        return problem.size > 30 * problem.groups and spread < 1.25 * expected

    def _noise(self, state: State, weighed: Weighed) -> Noise:
        variance = state.estimate.variance * self._problem.mean_weight
        each = weighed.weight / np.maximum(weighed.signal, 1e-9)
        return Noise(
            variance, state.sharing.factor, each, firmness_of(weighed), state.estimate.mixture
        )

    def _revised(self, state: State) -> State:
        """With the changes that the signal shows."""
        for _ in range(_MOST_REVISIONS if state.point.timeline else 0):
            weighed = self._rounds.measure(state.point, state.estimate.mixture).weighed
            assert weighed is not None
            if not (point := self._rounds.revised(state.point, self._noise(state, weighed))):
                break
            state = self._settle(replace(state, point=point))
        return state

    def _settle(self, state: State, *, held_rounds: int = 0, give_up: float = math.inf) -> State:
        """Learn the mixture and the priors, while the offsets follow."""
        for number in range(held_rounds or _MOST_SETTLING_ROUNDS):
            if not self._rounds.effort.left or state.estimate.variance > give_up:
                break
            before, state = state, self._round(state, number, hold_width=held_rounds > 0)
            is_still = _has_settled(before, state, self._problem.size)
            if not held_rounds and (is_still or number % _ROUNDS_A_TEST == _ROUNDS_A_TEST - 1):
                before, state = state, self._with_prior_tested(state)
                is_still &= state.point.prior.is_like(before.point.prior)
            if is_still:
                break
        return state

    def _with_prior_tested(self, state: State) -> State:
        assert state.weighed is not None
        prior = state.point.prior.tested(
            self._problem,
            offsets=state.point.unknowns[: self._problem.size],
            weight=state.weighed.weight,
            variance=state.estimate.variance * self._problem.mean_weight * state.sharing.factor,
        )
        return replace(state, point=replace(state.point, prior=prior))

    def _round(self, state: State, number: int, hold_width: bool) -> State:
        rounds, problem, point = self._rounds, self._problem, state.point
        channels, estimate = slice(problem.size), state.estimate
        if state.weighed is not None:
            estimate = learn_common(
                estimate, self._sample, self._residuals(point), hold_width=hold_width
            )
        measured = rounds.measure(point, estimate.mixture)
        weighed = measured.weighed
        assert weighed is not None
        sharing = state.sharing
        if number % 4 == 1:
            sharing = self._shared_hits.measure(
                rounds.design(point), point.unknowns, estimate.mixture
            )
        variance = estimate.variance * problem.mean_weight * sharing.factor
        is_clean = weighed.stray.sum() < _CLEAN * problem.counts.sum()
        prior = point.prior.relearnt(
            problem,
            offsets=point.unknowns[channels],
            weight=weighed.weight,
            pull=weighed.pull,
            variance=variance,
            credible=is_clean | (weighed.signal > sharing.credible_pairs),
            firmness=firmness_of(weighed),
        )
        point = rounds.with_scale_prior(replace(point, prior=prior), measured, variance)
        solver = rounds.solver(point, measured)
        point, solution = rounds.step(point, measured, solver)
        complexity = prior.independence * np.log1p(weighed.weight / prior.ridge).sum()
        complexity += rounds.prior_cost(point) / variance
        cost = weighed.cost.sum() / (2 * problem.mean_weight) + sharing.factor * complexity / 2
        point = point.moved(stretch_of(weighed) * solution.correction)
        blur = prior.blur(weighed.weight, variance)
        # While the peak still narrows, a channel's background could pass for its own wide peak.
        is_narrowing = hold_width or estimate.variance < 0.7 * state.estimate.variance
        if state.weighed is not None:
            estimate = learn_odds(estimate, weighed, problem.counts, sharing)
            if not is_narrowing:
                estimate = learn_variances(estimate, weighed, sharing)
        return State(point, replace(estimate, blur=blur), sharing, weighed, float(cost))

    @cached_property
    def _whole_links(self) -> PackedPairs:
        """The pairs of some channels. Of very many links, a random sample holds none twice."""
        problem = self._problem
        share = len(problem.sample) / problem.census.pairs
        if share == 1 or problem.size < _MANY_CHANNELS:
            return problem.sample
        chosen = lots(np.arange(problem.size)) < max(share / 2, _MANY_CHANNELS / 20 / problem.size)
        chance = len(problem.sample) / max(problem.counts[chosen].sum(), 1)
        return problem.backend.sample(np.where(chosen, min(chance, 1.0), 0.0))

    def _narrower(self, state: State) -> State | None:
        """What looks like the peak may be a peaked background, with the signal on top of it."""
        sample, settled = self._whole_links, state.estimate
        if settled.cross_talk is not None:
            sample = sample.select(settled.cross_talk.of(sample, absent=0.0) == 0)
        residual = residuals(sample, self._rounds.design(state.point), state.point.unknowns)
        factor = narrowing_factor(sample, residual, settled.mixture)
        if factor is None:
            return None
        for width in np.geomspace(1, factor, 1 + math.ceil(-math.log2(factor)))[1:] * settled.width:
            state = self._held_at(state, width**2)
        state = _moved(state, self._ties(state, may_move=True).shifts)
        state = self._settle(state, give_up=settled.variance / 2)
        return state if state.estimate.variance <= settled.variance / 2 else None

    def _unwidened(self, state: State) -> State | None:
        """A hot channel's background may pass for a wide peak of its own."""
        if state.estimate.own_variance.max() < _WIDENED:
            return None
        state = self._held_at(state, state.estimate.variance, 2 * _HELD_ROUNDS)
        return self._settle(_moved(state, self._ties(state, may_move=True).shifts))

    def _held_at(self, state: State, variance: float, rounds: int = _HELD_ROUNDS) -> State:
        """With one variance for all channels, and whatever lies beside it as background."""
        estimate = Estimate.first(self._sample, variance, self._least_variance, odds=2)
        estimate = replace(
            estimate,
            own_odds=state.estimate.own_odds,
            cross_talk=state.estimate.cross_talk,
            spike=state.estimate.spike,
        )
        return self._settle(replace(state, estimate=estimate), held_rounds=rounds)

    def _with_cross_talk(self, state: State) -> State | None:
        point, estimate = state.point, state.estimate
        if estimate.cross_talk is not None:
            return None
        found = find_cross_talk(
            self._problem, self._rounds.design(point), point.unknowns, estimate, state.sharing
        )
        if found is None:
            return None
        state = replace(state, estimate=found)
        return self._settle(_moved(state, self._ties(state, may_move=True).shifts))

    @staticmethod
    def _cost(state: State) -> float:
        talk = state.estimate.cross_talk
        return state.cost + (0 if talk is None else _COST_OF_A_SPIKE * len(talk.first))

    def _ties(self, state: State, may_move: bool, is_probed: bool = False) -> Ties:
        counts, estimate = self._problem.counts, state.estimate
        share = (counts if state.weighed is None else state.weighed.signal) / counts
        usual = float(np.median(share))
        rejected = share < usual - np.maximum(
            0.25 * usual, 2 * np.sqrt(usual * (1 - usual + 1e-9) / counts)
        )
        search = partial(
            find_ties,
            self._problem,
            self._rounds.design(state.point),
            state.point,
            estimate.mixture,
            odds=min(estimate.odds, _MOST_SEARCH_ODDS),
            sharing=state.sharing,
            may_move=may_move,
        )
        # A board may have pairs enough to be placed, even if none of its channels has.
        if hierarchy := state.point.prior.hierarchy:
            ties = search(parts=hierarchy.tree.kin, doubtful=np.zeros(len(counts), bool))
            if self._whole_units or ties.shifts.any():
                return ties
        parts = np.arange(len(counts), dtype=np.int32)
        doubtful = rejected | (estimate.own_variance > 2)
        # Where the weights are mostly signal and have no bottleneck, the sound channels are tied.
        if is_probed and self._problem.gap is not None and usual > _MOSTLY_SIGNAL:
            sound, group = (self._problem.exposure == 0) & ~doubtful, self._problem.group
            lowest = np.full(self._problem.groups, len(parts), np.int32)
            np.minimum.at(lowest, group[sound], parts[sound])
            parts[sound] = lowest[group[sound]]
        return search(parts=parts, doubtful=doubtful)

    def _finish(self, state: State, parts: Array) -> Fit:
        rounds, problem, mixture = self._rounds, self._problem, state.estimate.mixture
        rounds.remeasure_shared(state.point)
        point, measured, remaining, obstacle = rounds.converge(state.point, mixture)
        weighed = measured.weighed
        assert weighed is not None
        # A channel's own firmness is noisy unless it has many pairs.
        usual = weighed.curvature.sum() / (weighed.weight.sum() + 1e-300)
        own = weighed.signal / (weighed.signal + 100)
        firmness = own * weighed.curvature / (weighed.weight + 1e-300) + (1 - own) * usual
        separation = Separation(
            mixture=mixture,
            signal=weighed.signal,
            firmness=np.clip(firmness, 0.1, 1),
            parts=parts,
            width=state.estimate.width,
        )
        return Fit(
            problem=problem,
            design=rounds.design(point),
            point=point,
            solver=rounds.solver(point, measured),
            sums=problem.backend.sweep(point.unknowns, problem.cuts),
            remaining=remaining,
            obstacle=obstacle,
            separation=separation,
            sharing=state.sharing.factor,
            noise=self._noise(state, weighed),
        )


def _moved(state: State, shifts: Floats) -> State:
    """The channels that move start afresh, since their own parameters excused a wrong place."""
    estimate, stays = state.estimate, shifts == 0
    estimate = replace(
        estimate,
        own_variance=np.minimum(estimate.own_variance, np.where(stays, np.inf, 0)),
        own_odds=np.minimum(estimate.own_odds, np.where(stays, np.inf, 3)),
    )
    point = replace(state.point.moved(shifts), prior=replace(state.point.prior, width=0.0))
    return replace(state, point=point, estimate=estimate)


def _has_settled(before: State, after: State, channels: int) -> bool:
    """Whether the last round changed little, compared with what matters for the weights."""
    old, new = before.estimate, after.estimate
    if before.weighed is None or after.weighed is None:
        return False
    step = after.point.unknowns[:channels] - before.point.unknowns[:channels]
    changes = (
        np.quantile(np.abs(step - np.median(step)), 0.9) / new.width / 0.02,
        abs(math.log(new.variance / old.variance)) / 0.02,
        abs(after.weighed.signal.sum() / (before.weighed.signal.sum() + 1e-300) - 1) / 0.01,
        np.quantile(np.abs(new.own_variance - old.own_variance), 0.99) / 0.1,
        np.average(
            np.abs(new.own_odds - old.own_odds), weights=after.weighed.signal + after.weighed.stray
        )
        / 0.1,
        np.quantile(np.abs(np.log(after.point.prior.ridge / before.point.prior.ridge)), 0.5) / 0.1,
    )
    return bool(max(changes) < 1) and after.point.scales_free == before.point.scales_free
