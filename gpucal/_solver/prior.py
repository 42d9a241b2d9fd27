"""How far thinly measured offsets are drawn towards their group's centre.

The prior adds ridge · x² to the sum of squares, so a solve inverts H + R, with H = JᵀWJ and the
ridges on the diagonal of R.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats
from gpucal._solver.levels.tree import Hierarchy
from gpucal._solver.linear import LinearSolver
from gpucal._solver.population import fit_population, group_medians
from gpucal._solver.problem import Effort, Problem, reciprocal

_PROBES, _MOST_STEPS = 4, 100
# The squared move by shrinking, over its expectation, beyond which the prior does more harm than
# good. Where the prior could gain much, more is borne, since the move is noisy.
_HARMFUL_MOVE, _BEARABLE_MOVE = 2.0, 6.0
# With less, a group that weights of zero have cut apart would be singular.
_LEAST_TRUST = 1e-6
_FEW_MODES, _MANY_MODES = 12, 200


@dataclass(frozen=True)
class Prior:
    # In units of pair weight.
    ridge: Floats
    # The best estimate of the offsets' spread, and the variance that shrinking assumes.
    width: float = 0.0
    variance: float = math.inf
    # Far outside the population, on too few pairs to be believed.
    doubted: Array | bool = False
    # The variance of an offset beyond what the prior allows, where its own pairs suggest one.
    slack: Floats | float = 0.0
    # The offsets' degrees of freedom, over what they would be if each channel's partners were
    # known exactly. It is near one unless channels have only a few pairs.
    independence: float = 1.0
    # A factor on the ridges. It is below one where the offsets are not independent draws.
    trust: float = 1.0
    # The mean square by which shrinking moves the offsets, if that may hide a real trend.
    bias: float = 0.0
    # The prior flattens a real trend, but without it the constants would be mostly noise.
    flattens: bool = False
    hierarchy: Hierarchy | None = None

    @classmethod
    def flat(cls, problem: Problem) -> Prior:
        return cls(np.zeros(problem.size), independence=problem.fitted / problem.size)

    def relearnt(
        self,
        problem: Problem,
        *,
        offsets: Floats,
        weight: Floats,
        pull: Floats,
        variance: float,
        credible: Array,
        firmness: float = 1.0,
    ) -> Prior:
        """``variance`` is that of a pair of unit weight. An outlier is let go if ``credible``."""
        weight = np.maximum(weight, 1e-9 * weight.max() + 1e-300)
        # Where each channel's own pairs would put it, and how precisely.
        own, noise = offsets + pull / weight, variance / weight
        if not self.width:
            own -= group_medians(own, problem.group)
        population = fit_population(own / math.sqrt(self.independence), noise)
        # The upper end of what the data allow, so that a few channels are hardly shrunk at all.
        spread = population.variance + 2 * population.doubt
        allowed = spread + population.excess * credible
        return replace(
            self,
            ridge=self.trust * variance / allowed,
            width=math.sqrt(population.variance) or 1e-300,
            variance=spread / self.trust,
            doubted=(population.excess > 0) & ~credible,
            slack=np.maximum(own**2 - 4 * (allowed + noise), 0),
        )

    def tested(
        self,
        problem: Problem,
        *,
        offsets: Floats,
        weight: Floats,
        variance: float,
    ) -> Prior:
        """With ``independence`` and ``trust`` measured for the back end's present weights.

        Shrinking moves the offsets by H⁻¹Rx. Random probes show how large that move is when the
        offsets are independent draws from the prior (Hutchinson's method). It is far larger
        where it flattens a real trend along a chain, or pulls weakly linked halves together,
        and the prior is then weakened.
        """
        if problem.gap is not None:  # well linked: no weak modes, and partners are well known
            return self
        # A trace of the prior stays, since weights of zero may have cut a group apart.
        unshrunk = LinearSolver(problem, weight, ridge=1e-6 * self.ridge + 1e-12 * weight.max())
        size, solver = problem.size, self.solver(problem, weight)

        def solved(solver: LinearSolver, load: Floats) -> Floats:
            return solver.solve(load, 1e-300, Effort(_MOST_STEPS), share=0.1).correction

        random, lost, claimed = np.random.default_rng(0), 0.0, 0.0
        probes = _PROBES if size < 5000 else 2
        # Thin channels move far by themselves, and must not drown what the others do together.
        firm = weight / (weight + self.ridge)
        moves = [_capped(firm * solved(unshrunk, self.force(offsets))) / math.sqrt(variance)]
        for _ in range(probes):
            load = self.noise(random)
            # The error of a fit to simulated noise, with offsets R⁻¹·load.
            noise = problem.backend.project(Load.NOISE, load, int(random.integers(1, 1 << 63)))
            response = solved(solver, load)
            error = response - solved(solver, noise)
            lost += float((load * response).sum()) / probes
            claimed += float((_capped(firm * error) ** 2).sum()) / probes
            moves.append(_capped(firm * solved(unshrunk, load - self.force(error))))
        products = np.einsum("ik,jk", moves, moves)
        squares = products.diagonal() + 1e-150
        expected = float(squares[1:].mean())
        # Moves that all look alike have few modes, and then a real trend can pass for chance.
        likeness = (products**2 / np.outer(squares, squares))[np.triu_indices(len(moves), 1)]
        may_hide_trend = likeness.mean() > 1 / _MANY_MODES and self._is_needed(
            problem, offsets, weight, variance
        )
        if likeness.mean() > 1 / _FEW_MODES:
            expected = min(expected, 2 * claimed + 1e-150)
        ratio = squares[0] / expected
        bearable = _HARMFUL_MOVE if expected < 0.1 * claimed else _BEARABLE_MOVE
        factor = 0.1 if ratio > bearable else 3.0 if ratio < bearable / 4 else 1.0
        # A few channels give too noisy a trace; they keep the value for known partners.
        usual, freedom = problem.fitted / size, float(firm.sum()) + 1e-9
        belief = 1 / (1 + 2 * lost / probes / (0.05 * freedom) ** 2)
        independence = usual + belief * ((problem.fitted - lost) / freedom - usual)
        flattens = may_hide_trend and _BEARABLE_MOVE < ratio < 2 * _BEARABLE_MOVE
        return replace(
            self,
            independence=float(np.clip(independence, 0.3, 1)),
            trust=self.trust if flattens else min(max(self.trust * factor, _LEAST_TRUST), 1.0),
            flattens=bool(flattens),
            bias=variance * squares[0] / (dot(firm, firm) + 1e-300) if may_hide_trend else 0.0,
        )

    def _is_needed(
        self, problem: Problem, offsets: Floats, weight: Floats, variance: float
    ) -> bool:
        """Whether unshrunk offsets would do little for new pairs, or even worsen them.

        They would if they explain under twice what a fit to noise does (Mallows' Cp).
        """
        if self.hierarchy:
            return False
        force = self.force(offsets)
        explained = dot(offsets, problem.backend.product(offsets) + 2 * force)
        explained += dot(force, force * reciprocal(weight))
        return explained < 3 * variance * problem.fitted

    def own_parts(self, offsets: Floats) -> Floats:
        """What the ridge acts on."""
        return offsets

    def force(self, offsets: Floats) -> Floats:
        return self.ridge * self.own_parts(offsets)

    def solver(self, problem: Problem, weight: Floats) -> LinearSolver:
        return LinearSolver(problem, weight, ridge=self.ridge, gauge=self.ridge)

    def noise(self, random: np.random.Generator) -> Floats:
        """The force on offsets that are drawn from the prior."""
        return np.asarray(np.sqrt(self.ridge) * random.choice([-1.0, 1.0], len(self.ridge)))

    def leverage(self, weight: Floats) -> Floats:
        """The share of each channel's mean residual that its offset takes up."""
        return 1 - self.ridge * reciprocal(weight + self.ridge)

    def freedom(self, problem: Problem, weight: Floats) -> float:
        """The degrees of freedom that the offsets take: fewer where they are shrunk."""
        return problem.fitted * float(self.leverage(weight).mean())

    def is_like(self, other: Prior) -> bool:
        """Whether a test has left the prior much as it was."""
        return self.trust >= other.trust and abs(self.independence - other.independence) < 0.1

    def blur(self, weight: Floats, variance: float) -> Floats:
        """The variance that each fitted offset takes out of its pairs' residuals."""
        return self.independence * variance * reciprocal(weight + self.ridge)


def _capped(moves: Floats) -> Floats:
    """So that a few barely linked channels do not decide for all."""
    most = float(np.quantile(np.abs(moves), 0.9))
    return moves.clip(-most, most)
