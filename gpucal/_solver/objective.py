"""The one objective, F = −Σ w ln L(residual) + the penalties, and its normal equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpucal._backends.base import Evaluation, Histograms, Load
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Design
from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Keys, Vector, totals, zeros_beside
from gpucal._solver.hits import CREDIBLE_HITS, Sharing
from gpucal._solver.linear import Equations, Factors, centring
from gpucal._solver.problem import Effort, Problem, reciprocal
from gpucal._solver.terms import Terms

if TYPE_CHECKING:
    from gpucal._solver.changes.timeline import Timeline
    from gpucal._solver.prior import Prior
    from gpucal._solver.robust.noise import Noise

# A ridge of this share of the weights keeps rounding from driving a tilt that no event sees.
_AGAINST_TILTS = 1e-9


class Gradient(NamedTuple):
    """Of the pairs' part of F, in units in which a typical pair has its given weight."""

    # Each channel's Σ w; JᵀWr; and the diagonal of JᵀWJ.
    weight: Vector
    pull: Vector
    diagonal: Vector
    # Σ w and Σ w r² over all pairs, and their part of F itself.
    total_weight: float
    square: float
    cost: float
    # The curvature over the weight, for all pairs together. It is less than one under background,
    # since pairs on the flank of the peak hold less firmly than their weights say.
    firmness: float = 1.0
    # Of a robust fit. Its counts are of independent pairs.
    sums: Evaluation | None = None
    mixture: Mixture | None = None
    download_mixture: Callable[[], Mixture] | None = None


@dataclass(frozen=True)
class State:
    """Where a fit stands."""

    # The offsets, then the unknowns of any terms, then those of any timeline.
    unknowns: Vector
    # Of a typical pair; of its core, if there is a model of the noise.
    variance: float
    sharing: Sharing = field(default_factory=Sharing)
    noise: Noise | None = None
    prior: Prior | None = None
    # The prior on the walk scales. Without one they stay put, for want of a curve to scale.
    scale_variances: Vector | None = None
    timeline: Timeline | None = None
    # The variance of each fitted offset, over that of a pair of unit weight.
    leverage: Vector | float = 0.0
    # From before the last step: the gradient, and F with the offsets integrated out (Laplace).
    gradient: Gradient | None = None
    cost: float = math.inf

    @property
    def sums(self) -> Evaluation:
        """Of a robust fit that has been evaluated."""
        assert self.gradient
        assert self.gradient.sums
        return self.gradient.sums

    @property
    def mixture(self) -> Mixture:
        """Likewise."""
        assert self.gradient
        assert self.gradient.mixture
        return self.gradient.mixture

    @property
    def host_mixture(self) -> Mixture:
        assert self.gradient
        assert self.gradient.download_mixture
        return self.gradient.download_mixture()

    def moved(self, step: Vector) -> State:
        """A short step moves only the first unknowns."""
        unknowns = self.unknowns.copy()
        unknowns[: len(step)] += step
        return replace(self, unknowns=unknowns)

    def freedom(self, problem: Problem) -> float:
        """The degrees of freedom that the constants take from the residuals."""
        offsets = self.prior.freedom if self.prior else problem.fitted
        return offsets + (self.timeline.freedom if self.timeline else 0)


class Objective:
    def __init__(self, problem: Problem, terms: Terms | None, tol: float, effort: Effort) -> None:
        self.problem, self.terms, self.tol, self.effort = problem, terms, tol, effort
        self.channels = slice(problem.size)
        self.total_weight = problem.mean_weight * problem.census.pairs
        # The gradient whose weights the back end holds.
        self.latest: Gradient | None = None
        self._factors = Factors()
        self._groups: dict[int, Keys] = {}

    @cached_property
    def _hits(self) -> Vector:
        return self.problem.backend.vector(self.problem.hits)

    def hits(self, state: State) -> Vector:
        """Of each channel. Without a column of events, the fewest that its pairs may come from."""
        if self.problem.has_events:
            return self._hits
        return self._hits * (CREDIBLE_HITS / state.sharing.credible_pairs)

    def signal_shares(self, state: State) -> Vector:
        """Of each channel's pairs."""
        if state.noise is None:
            return 1.0
        return state.sums.signal * self.independent_weight(state) / self.problem.before.weight

    def in_cost(self, state: State, square: float) -> float:
        """What a weighted sum of squares adds to F, in which a typical pair has weight one."""
        return square / (2 * state.variance * self.problem.mean_weight)

    def independent_weight(self, state: State) -> float:
        """The weight that pairs need between them to tell as much as one that shares no hit."""
        return self.problem.mean_weight * state.sharing.factor

    def pair_counts(self, state: State, sample: PackedPairs) -> Floats | float:
        """What each pair of a sample counts for, where one that shares no hit counts fully."""
        if self.problem.design.by_hits:
            return np.minimum(sample.columns["weight"] / self.independent_weight(state), 1.0)
        return 1 / state.sharing.factor

    def unit_variance(self, state: State) -> float:
        """Of a mean over pairs, times their weight. It allows for the hits that they share."""
        return state.variance * self.independent_weight(state)

    def static_design(self, state: State) -> Design:
        return self.terms.design(state.unknowns) if self.terms else self.problem.design

    def design(self, state: State) -> Design:
        design = self.static_design(state)
        return state.timeline.added_to(design) if state.timeline else design

    def gradient(self, state: State, newton: float = 0.0) -> Gradient:
        """Also leaves the back end's design and weights at this state.

        With ``newton``, the weights go so far from those of expectation–maximisation towards the
        true curvature. The terms' diagonal is then the state's.
        """
        problem, backend, unknowns = self.problem, self.problem.backend, state.unknowns
        if self.terms or state.timeline:
            backend.configure(self.design(state))
        problem.follow(unknowns)
        if state.noise:
            found = self._of_mixture(state, state.noise, newton)
        else:
            pull, square = backend.residuals(unknowns)
            weight, cost = problem.before.weight, self.in_cost(state, square)
            found = Gradient(weight, pull, weight, self.total_weight, square, cost)
        if len(unknowns) > problem.size:
            is_same = newton or not (state.noise or (self.terms and self.terms.per_channel))
            known = state.gradient if is_same else None
            diagonal = known.diagonal if known else backend.project(Load.DIAGONAL, unknowns)
            found = found._replace(diagonal=diagonal)
        self.latest = found
        return found

    def _of_mixture(self, state: State, noise: Noise, newton: float) -> Gradient:
        offset_variance = state.leverage * self.unit_variance(state) + 0 * noise.own_odds.values
        mixture, each = noise.mixture(offset_variance), 1 / self.independent_weight(state)
        found = self.problem.backend.evaluate(state.unknowns, mixture, newton)
        weight, curvature, scatter = totals(found.weight, found.curvature, found.scatter)
        counts = ("signal", "stray", "expected_stray", "scatter", "freedom")
        sums = found._replace(
            histograms=Histograms(*(each * histogram for histogram in found.histograms)),
            **{name: each * getattr(found, name) for name in counts if each != 1},
        )
        return Gradient(
            weight=found.weight,
            pull=found.pull,
            diagonal=found.weight,
            total_weight=weight / 2,
            square=scatter * noise.variance,
            cost=(found.cost + self.total_weight * math.log(noise.width))
            / self.problem.mean_weight,
            firmness=float(np.clip(curvature / (weight + 1e-300), 0.1, 1)),
            sums=sums,
            mixture=mixture,
            download_mixture=cache(mixture.on_host),
        )

    def departure(self, state: State) -> Vector:
        """Of the unknowns from where the penalties are centred."""
        if state.prior is None or isinstance(state.prior.centre, float):
            return state.unknowns
        return state.moved(-state.prior.centre).unknowns

    def equations(self, state: State, diagonal: Vector, stretch: float = 1.0) -> Equations:
        """For as many unknowns as the diagonal has, with penalties ``stretch`` times as stiff."""
        problem, terms, channels, size = self.problem, self.terms, self.channels, len(diagonal)
        variance = stretch * self.unit_variance(state)
        ridge, centred = zeros_beside(diagonal, size), zeros_beside(diagonal, size)
        hierarchy = state.prior.hierarchy(variance, diagonal[channels]) if state.prior else None
        centred[channels] = 1.0
        if hierarchy:
            ridge[channels] = hierarchy.ridges[0]
            # Each group is centred where its prior pulls least, so that centring costs nothing.
            centred[channels] = np.maximum(hierarchy.force(centred[channels]), 1e-300)
        if problem.slopes:
            ridge[channels] += _AGAINST_TILTS * problem.before.weight
        terms = terms if size > problem.size else None
        if terms and state.scale_variances is not None:
            ridge[terms.scales], centred[terms.scales] = variance / state.scale_variances, 1.0
        inverse, couplings = reciprocal(diagonal + ridge), []
        if terms:
            inverse[: terms.size] *= terms.is_free
            inverse[terms.scales] *= state.scale_variances is not None
            # Under a prior with levels, the offsets are not free to mimic a term.
            if terms.shared and not (hierarchy and len(hierarchy.tree) > 1):
                couplings.append(terms.shared.coupling(diagonal, ridge[channels]))
        timeline = state.timeline if size > problem.size else None
        springs = None
        if timeline and len(timeline.changing):
            couplings.append(timeline.coupling(diagonal))
            springs = timeline.springs.force(diagonal, stretch)
        has_levels = hierarchy is not None and len(hierarchy.tree) > 1

        def penalty(vector: Vector) -> Vector:
            force = springs(vector) if springs else zeros_beside(vector, size)
            if hierarchy and has_levels:
                force[channels] -= hierarchy.ridges[0] * hierarchy.shared(vector[channels])
            return force

        return Equations(
            problem,
            inverse,
            centring(self._groups_of(state, size), centred),
            ridge=ridge,
            penalty=penalty if springs or has_levels else None,
            hierarchy=hierarchy,
            couplings=couplings,
            factors=self._factors,
        )

    def _groups_of(self, state: State, size: int) -> Keys:
        """The walk scales form one more group, and all other unknowns another."""
        if size not in self._groups:
            group = state.prior.tree.group if state.prior else self.problem.group
            keys = np.pad(group, (0, size - len(group)), constant_values=group.max() + 2)
            if self.terms:
                keys[self.terms.scales] = group.max() + 1
            self._groups = {n: v for n, v in self._groups.items() if n == len(group)}
            self._groups[size] = self.problem.keys(keys)
        return self._groups[size]

    def centred(self, state: State, equations: Equations) -> State:
        departure = self.departure(state)
        return state.moved(equations.gauge.centred(departure) - departure)
