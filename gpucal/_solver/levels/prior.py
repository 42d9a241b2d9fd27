"""Learning how widely the units of each level, and the channels within them, are spread."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._solver.coupled import CoupledSolver
from gpucal._solver.levels.tree import Belief, Hierarchy, Tree
from gpucal._solver.linear import LinearSolver
from gpucal._solver.population import fit_population, outlying
from gpucal._solver.prior import Prior
from gpucal._solver.problem import Problem, reciprocal

# The ridge that holds a kept channel to its unit, and that which leaves a new channel free, over
# the greatest weight of any channel.
_HELD, _FREE = 1e7, 1e-9
_FIRST_SWEEPS = 4


@dataclass(frozen=True, kw_only=True)
class LevelPrior(Prior):
    hierarchy: Hierarchy = field()
    # With --only, the channels that keep their place within their unit.
    kept: Array | None
    # For each layer: the standard deviation of its parts, and what is known of its nodes.
    spreads: tuple[float, ...] = ()
    beliefs: tuple[Belief, ...] = ()

    @classmethod
    def first(cls, problem: Problem, tree: Tree, old: Floats | None) -> LevelPrior:
        """``old`` has the constants to keep, with NaN for a new channel."""
        ridges = tuple(np.full(len(first), 0.1 * problem.mean_weight) for first in tree.first)
        centre = np.zeros(problem.size) if old is None else np.nan_to_num(old)
        kept = None if old is None else np.isfinite(old)
        if kept is not None:
            ridges = (np.where(kept, _HELD, _FREE) * problem.before.weight.max(), *ridges[1:])
        return cls(ridges[0], hierarchy=Hierarchy(tree, ridges, centre), kept=kept)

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
    ) -> LevelPrior:
        prior = replace(self, independence=self._independence(problem, firmness * weight))
        weight = prior.independence * firmness * weight
        # One layer at a time, since two can explain the same spread.
        layers = range(self.kept is not None, len(self.hierarchy.tree))
        spreads = [0.0] * len(self.hierarchy.tree)
        for layer in [*layers] * (1 if self.spreads else _FIRST_SWEEPS):
            belief = prior.hierarchy.beliefs(offsets, weight, pull)[layer]
            prior, spreads[layer] = prior._with_layer(layer, belief, variance, credible)
        return replace(
            prior,
            ridge=prior.hierarchy.ridges[0],
            width=math.hypot(*spreads) or 1e-300,
            spreads=tuple(spreads),
            beliefs=tuple(prior.hierarchy.beliefs(offsets, weight, pull)),
        )

    def _independence(self, problem: Problem, weight: Floats) -> float:
        """The share of a pair's information that the error of its other channel leaves."""
        each = weight / problem.counts
        share = each / (self.ridge + self.independence * (weight - each) + each)
        return 1 - float(np.average(np.minimum(share, 0.7), weights=weight + 1e-300))

    def _with_layer(
        self, layer: int, belief: Belief, variance: float, credible: Array
    ) -> tuple[LevelPrior, float]:
        tree, ridges = self.hierarchy.tree, list(self.hierarchy.ridges)
        is_seen = belief.weight > 1e-9 * belief.weight.max()
        counted = is_seen & tree.mapped[tree.first[layer]]
        if not counted.any():
            return self, math.nan
        noise = np.where(is_seen, variance * reciprocal(belief.weight), np.inf)
        population = fit_population(belief.estimate[counted], noise[counted])
        # Where the data hardly show the spread, it is taken to be as large as its error.
        spread = population.variance + population.doubt**2 / (
            population.variance / 2 + population.doubt
        )
        excess = outlying(belief.estimate, population.variance + noise)
        allowed = spread + excess * (credible if layer == 0 else True)
        ridges[layer] = self.trust * variance / allowed
        prior = replace(self, hierarchy=replace(self.hierarchy, ridges=tuple(ridges)))
        if layer == 0:
            prior = replace(
                prior,
                variance=spread / self.trust,
                doubted=(excess > 0) & ~credible,
                slack=np.maximum(belief.estimate**2 - 4 * (allowed + noise), 0),
            )
        return prior, math.sqrt(population.variance)

    def tested(
        self, problem: Problem, *, offsets: Floats, weight: Floats, variance: float
    ) -> Prior:
        if self.kept is not None:
            return self
        found = super().tested(problem, offsets=offsets, weight=weight, variance=variance)
        return replace(self, trust=found.trust)

    def own_parts(self, offsets: Floats) -> Floats:
        return self.hierarchy.parts(offsets - self.hierarchy.centre)[0]

    def solver(self, problem: Problem, weight: Floats) -> LinearSolver:
        return CoupledSolver(problem, weight, ridge=self.ridge, hierarchy=self.hierarchy)

    def noise(self, random: np.random.Generator) -> Floats:
        hierarchy = self.hierarchy
        return hierarchy.force(hierarchy.tree.totals(hierarchy.draw(random))[0])

    def freedom(self, problem: Problem, weight: Floats) -> float:
        return float((weight * self.blur(weight, 1.0)).sum()) if self.beliefs else 0.0

    def blur(self, weight: Floats, variance: float) -> Floats:
        return np.asarray(self.independence * variance * self.beliefs[0].total_variance)
