"""The Gaussian prior on the parts of the offsets, and learning each layer's spread."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Vector, beside, rough_log, totals, zeros_beside
from gpucal._solver.levels.hierarchy import Hierarchy
from gpucal._solver.levels.tree import Tree
from gpucal._solver.levels.trend import Trend
from gpucal._solver.linear import Equations
from gpucal._solver.population import Population, fit_population
from gpucal._solver.problem import Problem

# With --only: the ridge that holds a kept channel to its unit, and that which leaves a new channel
# free, over the greatest weight of any channel.
_HELD, _FREE = 1e7, 1e-9
# A node whose pairs weigh less than this share of its ridge is counted as if they did.
_LEAST_WEIGHT = 1e-3
# How exactly a probe is solved, how often without levels, and the share of the degrees of freedom
# that the prior must take to need one.
_PROBE_SHARE, _ROUNDS_A_PROBE, _NEGLIGIBLE = 0.05, 2, 0.05
# A random trace is half believed at so many degrees of freedom.
_NOISY_FREEDOM = 10
# In errors of a variance: the most that few channels add to theirs, and the least that of the
# smooth component is taken to be.
_FEW_CHANNELS, _UNSEEN = 4.0, 0.1


class _Traces(NamedTuple):
    """Of one layer. S is the matrix that takes true parts to fitted ones."""

    # The traces of S and S².
    freedom: float
    information: float
    # The same and −ln det(1 − S), if the nodes were independent.
    independent_freedom: float
    independent_information: float
    log_determinant: float
    # The nodes that show the spread.
    counted: float


class Layer(NamedTuple):
    population: Population
    # The variance of each node's part, and that of a node which is no outlier.
    variances: Vector
    usual: float
    # One for the nodes of the map; and the signs of the probe.
    counted: Vector
    signs: Vector
    # The share of its weight that measures a node's part, since its partners are uncertain too.
    efficiency: float = 1.0
    # The effective degrees of freedom.
    freedom: float = 0.0
    # Where the pairs alone would put each part, and the variance of that.
    estimates: Vector = 0.0
    noise: Vector = 1.0

    @classmethod
    def first(cls, problem: Problem, tree: Tree, number: int, variance: float) -> Layer:
        first = tree.first[number]
        counted = (
            1.0 * tree.is_mapped[first] if number <= tree.mapped_levels else np.ones(len(first))
        )
        vectors = np.full(len(first), variance), counted, random_signs(first, number)
        variances, counted, signs = map(problem.backend.vector, vectors)
        return cls(Population(variance), variances, variance, counted, signs)


@dataclass(frozen=True)
class Prior:
    tree: Tree
    layers: tuple[Layer, ...]
    # The trend's offsets, or with --only the old constants; and then also the channels' ridges.
    centre: Vector | float = 0.0
    held_ridge: Vector | None = None
    trend: Trend | None = None
    # What integrating the parts out adds to F.
    complexity: float = 0.0
    # The effective degrees of freedom.
    freedom: float = 0.0
    rounds: int = 0

    @classmethod
    def first(cls, problem: Problem, tree: Tree, variance: float, old: Floats | None) -> Prior:
        """Wide enough for offsets of this variance. ``old`` has any constants to keep, with NaN
        for a new channel."""
        layers = tuple(Layer.first(problem, tree, n, variance) for n in range(len(tree)))
        if old is None:
            return cls(tree, layers)
        ridge = np.where(np.isfinite(old), _HELD, _FREE) * np.asarray(problem.before.weight).max()
        return cls(tree, layers, *map(problem.backend.vector, (np.nan_to_num(old), ridge)))

    def with_smooth_component(
        self, problem: Problem, levels: list[Array], trend: Trend | None
    ) -> Prior:
        tree = self.tree.extended(levels)
        added = range(len(self.layers), len(tree))
        layers = (Layer.first(problem, tree, n, self.layers[-1].usual) for n in added)
        return replace(self, tree=tree, layers=(*self.layers, *layers), trend=trend)

    def hierarchy(self, variance: float, weight: Vector) -> Hierarchy:
        """For pairs that have this variance at unit weight, and these Σ w."""
        ridges = [variance / layer.variances for layer in self.layers]
        if self.held_ridge is not None:
            ridges[0] = self.held_ridge
        return Hierarchy(self.tree, tuple(ridges), weight)

    @property
    def spreads(self) -> list[float]:
        """For the channels and each level of the map. The outermost has the smooth component."""
        variances = [
            layer.population.variance if layer.population.error else math.nan
            for layer in self.layers
        ]
        variances[0] = variances[0] if self.held_ridge is None else 0.0
        mapped = self.tree.mapped_levels
        return [math.sqrt(each) for each in (*variances[:mapped], sum(variances[mapped:]))]

    def offset_variances(self, hierarchy: Hierarchy, total_weight: float) -> Vector:
        """What each fitted offset takes out of the variance of a pair of unit weight, per unit."""
        kept = 1 / (
            1 + hierarchy.ridges[0] / (self.layers[0].efficiency * hierarchy.weights[0] + 1e-300)
        )
        own = kept / (hierarchy.weight + 1e-300)
        return own + max(self.freedom - self.layers[0].freedom, 0) / total_weight

    def learnt(
        self, equations: Equations, offsets: Vector, variance: float, credible: Vector | bool
    ) -> tuple[Prior, float]:
        """From offsets that solve these equations, whose ridges are for this ``variance``; and
        how far that moved any spread, relative to its size and error.

        A channel far from the others is believed only if it is ``credible``.
        """
        hierarchy = equations.hierarchy
        assert hierarchy
        parts, layers = hierarchy.parts(offsets - self.centre), list[Layer]()
        all_traces, change = self._traces(equations), 0.0
        for number, (before, traces) in enumerate(zip(self.layers, all_traces, strict=True)):
            layer = _calibrated(before, traces, layers[-1].efficiency if layers else 1.0)
            ridge = hierarchy.ridges[number]
            weight = np.maximum(layer.efficiency * hierarchy.weights[number], _LEAST_WEIGHT * ridge)
            estimates = parts[number] * (1 + ridge / weight)
            layer = layer._replace(estimates=estimates, noise=variance / weight)
            if (number or self.held_ridge is None) and traces.counted:
                layer = self._refitted(number, layer, traces, credible if number == 0 else True)
                moved = abs(layer.usual - before.usual) / (layer.usual + layer.population.error)
                change = max(change, moved / 2)
            layers.append(layer)
        learnt = replace(
            self,
            layers=tuple(layers),
            rounds=self.rounds + 1,
            complexity=sum(traces.log_determinant for traces in all_traces) / 2,
            freedom=min(sum(layer.freedom for layer in layers), equations.problem.fitted),
        )
        return learnt, change

    def _refitted(
        self, number: int, layer: Layer, traces: _Traces, credible: Vector | bool
    ) -> Layer:
        found = fit_population(
            layer.estimates, layer.noise, layer.population, counted=layer.counted
        )
        wanted = found.expected_variance
        if number == 0:  # a few channels allow a far wider spread than they show
            wanted += _FEW_CHANNELS * found.error / math.sqrt(len(layer.signs))
        elif number > self.tree.mapped_levels:  # nobody has said that these units share anything
            wanted = max(found.variance, _UNSEEN * found.error)
        # Independent nodes would call for too long a step, where another layer explains the same.
        pace = np.clip(traces.independent_information / (traces.information + 1e-300), 0.5, 1)
        usual = float(layer.usual * (wanted / layer.usual) ** pace)
        # An outlier is let back in gradually, since a node and its parent may each leave it to the
        # other.
        excess = np.maximum(
            found.excess(layer.estimates, layer.noise), (layer.variances - layer.usual) / 2
        )
        return layer._replace(population=found, variances=usual + excess * credible, usual=usual)

    def with_trend_learnt(
        self, equations: Equations, offsets: Vector, pull: Vector, variance: float
    ) -> tuple[Prior, Vector]:
        """Likewise, given the pairs' pull at these offsets; and how far the offsets follow."""
        assert self.trend
        assert equations.hierarchy
        product, force = equations.problem.backend.product, equations.hierarchy.force
        trend, step = self.trend.learnt(product, force, offsets - self.centre, pull, variance)
        centre = beside(offsets, trend.offsets(trend.amplitudes))
        return replace(self, trend=trend, centre=centre), beside(offsets, step)

    def _traces(self, equations: Equations) -> list[_Traces]:
        """By fitting one random truth (Hutchinson's method)."""
        hierarchy, channels = equations.hierarchy, self.layers[0]
        assert hierarchy
        # Without levels the efficiency changes slowly, and matters only if the prior does.
        is_shrinking = channels.freedom < (1 - _NEGLIGIBLE) * equations.problem.fitted
        parts = None
        if len(self.layers) > 1 or (is_shrinking and self.rounds % _ROUNDS_A_PROBE == 1):
            signs = [layer.signs for layer in self.layers]
            truth = equations.gauge.centred(self.tree.totals(hierarchy.draw(signs))[0])
            lost = equations.solve(
                hierarchy.force(truth), 1e-300, share=_PROBE_SHARE, is_rough=True
            )
            parts = hierarchy.parts(truth - lost.correction)
        sums = []
        for number, layer in enumerate(self.layers):
            ridge = hierarchy.ridges[number]
            gain = 1 + layer.efficiency * hierarchy.weights[number] / ridge
            independent = [kept := 1 - 1 / gain, kept**2]
            fitted = parts[number] * np.sqrt(ridge) if parts else None
            sums += independent if fitted is None else [fitted * layer.signs, fitted**2]
            sums += [*independent, rough_log(gain), layer.counted]
        found = np.reshape(totals(*sums), (len(self.layers), -1))
        return [_Traces(*row) for row in found.tolist()]

    def doubted(self) -> Vector:
        """The channels far from the others, on too few hits to be believed."""
        layer = self.layers[0]
        if self.held_ridge is not None:
            return zeros_beside(layer.signs, len(layer.signs)) > 0
        is_far = layer.population.excess(layer.estimates, layer.noise) > 0
        return is_far & (layer.variances <= layer.usual)

    def unexplained(self) -> Vector:
        """The variance of each channel's part beyond its prior, where its pairs suggest one."""
        layer = self.layers[0]
        beyond = np.maximum(layer.estimates**2 - 4 * (layer.variances + layer.noise), 0.0)
        return beyond * (self.held_ridge is None)


def _calibrated(layer: Layer, traces: _Traces, inner_efficiency: float) -> Layer:
    """With the efficiency at which independent nodes would have the true degrees of freedom.

    Where these are too few to be measured, it is that of the layer within.
    """
    nodes, supposed = len(layer.signs), traces.independent_freedom
    freedom = float(np.clip(traces.freedom, supposed / 4, nodes - (nodes - supposed) / 4))
    odds = (
        (freedom + 1e-9) / (nodes - freedom + 1e-9) * (nodes - supposed + 1e-9) / (supposed + 1e-9)
    )
    belief = 1 / (1 + _NOISY_FREEDOM / (min(supposed, nodes - supposed) + 1e-9))
    efficiency = (layer.efficiency * np.clip(odds, 0.25, 4)) ** belief * inner_efficiency ** (
        1 - belief
    )
    return layer._replace(
        efficiency=float(np.clip(efficiency, 1e-2, 1)),
        freedom=supposed + belief * (freedom - supposed),
    )
