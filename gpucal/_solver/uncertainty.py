"""Errors of the constants, from the scatter of the residuals themselves.

Each event's residuals get a random sign and the fit is solved again (a wild bootstrap), so
correlations within an event and unequal widths need no model. Most of a well-linked channel's
error comes from its own pairs and is summed exactly; the samples supply only the rest.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats, Progress
from gpucal._machines.vectors import Vector
from gpucal._solver.fit import Fit
from gpucal._solver.population import fit_population
from gpucal._solver.problem import reciprocal
from gpucal._solver.references import References
from gpucal._solver.shared import SharedBlock

# The fewest samples: where the pairs are known to have no bottleneck, and otherwise.
_FEW_SAMPLES, _LEAST_SAMPLES, _MOST_SAMPLES = 3, 8, 1024
# On a large detector, fewer must do: so many offsets in all, in at least so many samples.
_MOST_SAMPLED_CHANNELS, _ENOUGH_SAMPLES = 1 << 21, 32
# Sampling stops when nine channels in ten have their error to this share.
_PRECISION = 0.06
_WORST_PRECISION = 0.2
# A channel's own scatter is blended with that of all channels, as if from this many hits.
_POOLED_HITS = 10


def own_variance(fit: Fit) -> tuple[Floats, float]:
    """The variance of each channel's pull, and that of all channels per unit of weight."""
    scatter = np.asarray(fit.problem.backend.scatter(fit.state.unknowns))
    hits = np.maximum(fit.signal * fit.problem.hits / fit.problem.counts, 1)
    left_free = fit.weight * (1 - 1 / hits)
    pooled = float(scatter.sum() / left_free.sum()) if left_free.any() else 0.0
    own = hits / (hits + _POOLED_HITS)
    return own * scatter + (1 - own) * pooled * left_free, pooled


def _firmness(fit: Fit) -> tuple[float, Floats | float]:
    """As in ``Gradient``: of all pairs, and of each channel's as far as they are many."""
    if (gradient := fit.state.gradient) is None or gradient.sums is None:
        return 1.0, 1.0
    own, trust = (
        np.asarray(gradient.sums.curvature) / (fit.weight + 1e-300),
        fit.signal / (fit.signal + 100),
    )
    return gradient.firmness, np.clip(trust * own + (1 - trust) * gradient.firmness, 0.1, 1)


def term_errors(fit: Fit, shared: SharedBlock | None) -> Floats:
    """One for each unknown; zero but for the shared ones."""
    errors = np.zeros(len(fit.unknowns))
    if shared:
        variance = own_variance(fit)[1] / _firmness(fit)[0] ** 2
        errors[shared.rows] = np.sqrt(variance * np.diag(np.linalg.inv(shared.information)))
    return errors


class Deviation(NamedTuple):
    """How far one repetition of the experiment might have come out from the truth."""

    offsets: Floats
    # The part of that which is due to each channel's own pairs and prior.
    covered: Floats
    # With levels, for the parts of each layer; with a timeline, each row's mean square.
    parts: list[Vector]
    rows: Floats


class Bootstrap:
    def __init__(self, fit: Fit, references: References) -> None:
        self._fit, self._references, self._random = fit, references, np.random.default_rng(0)
        self._inverse = np.asarray(fit.equations.inverse[: fit.problem.size])
        self._equations = replace(fit.equations, is_repeated=True)
        self._usual_firmness, self._firmness = _firmness(fit)
        typical = float(np.quantile(self._inverse, 0.1))
        if (prior := fit.state.prior) and prior.tree.mapped_levels:
            # Units are known far better than channels.
            members = np.bincount(prior.tree.members[1]).max()
            typical = 1 / float(np.quantile(fit.weight + 1e-300, 0.9) * members)
        self._tol = 0.1 * (fit.variance * typical) ** 0.5 + 1e-300
        self._cell_weights = np.empty((0, 0))
        if (timeline := fit.state.timeline) and fit.state.gradient:
            weights = timeline.weights(np.asarray(fit.state.gradient.diagonal))
            self._cell_weights = weights * reciprocal(weights.sum(axis=1))[:, None]

    def _signs(self, count: int) -> Vector:
        return self._fit.problem.backend.vector(2.0 * self._random.integers(2, size=count) - 1)

    def sample(self) -> Deviation:
        fit, tol, channels = self._fit, self._tol, slice(self._fit.problem.size)
        backend, equations, unknowns = fit.problem.backend, self._equations, fit.state.unknowns
        hierarchy, timeline, ridge = equations.hierarchy, fit.state.timeline, equations.ridge
        seeds = self._random.integers(1, 1 << 63, 3).tolist()
        solved = slice(len(equations.inverse))  # the equations may hold the terms fixed
        pull = backend.project(Load.RESIDUAL, unknowns, seeds[0])[solved]
        covered = pull[channels].copy()
        # The truth is taken to be a draw from the priors, which then pull the fit away from it.
        width, others = (fit.variance * fit.sharing) ** 0.5, slice(channels.stop, None)
        if ridge is not None and len(ridge) > channels.stop:
            pull[others] += width * np.sqrt(ridge[others]) * self._signs(len(ridge) - channels.stop)
        if timeline:
            tension = np.sqrt(timeline.springs.stiffness) * np.asarray(
                self._signs(len(timeline.springs.first))
            )
            pull += timeline.springs.load(width * tension, len(pull))
        if hierarchy:
            drawn = hierarchy.draw([width * self._signs(len(each)) for each in hierarchy.ridges])
            truth = hierarchy.tree.totals(drawn)[0]
            covered += hierarchy.ridges[0] * drawn[0]
            pull[channels] += hierarchy.force(truth)
        # Residuals lack what the fit took up: all of it, on a lone pair between two clusters.
        # A fit to pure noise shows how much that is, and puts it back.
        noise = fit.variance**0.5 * backend.project(Load.NOISE, unknowns, seeds[1])[solved]
        taken = equations.solve(noise, tol, share=0.4).correction
        pull += backend.project(Load.PRODUCT, taken, seeds[2])
        deviation = equations.solve(pull, tol).correction
        offsets, zeros = np.asarray(deviation[channels]), np.zeros(fit.problem.size)
        if trend := fit.state.prior and fit.state.prior.trend:
            signs = self._random.choice([-1.0, 1.0], trend.variances.shape)
            offsets = offsets + trend.offsets(signs * np.sqrt(trend.variances))
        anchored = self._references.anchor(offsets, zeros, fit.weight, tol).correction

        parts, rows, firmness = [], np.empty(0), self._usual_firmness
        if hierarchy and hierarchy.tree.mapped_levels:
            fitted = hierarchy.parts(deviation[channels] - truth)
            parts = [(part + minus) / firmness for part, minus in zip(fitted, drawn, strict=True)]
            parts[-1] += (anchored - offsets)[hierarchy.tree.first[-1]] / firmness
        if timeline:
            cells = timeline.table(np.asarray(deviation)) / firmness
            rows = (self._cell_weights * cells**2).sum(axis=1)
        return Deviation(anchored, np.asarray(covered) * self._inverse, parts, rows)

    def offset_errors(
        self, first: list[Deviation], progress: Progress, *, is_rough: bool
    ) -> Floats:
        """From the ``first`` samples, and as many more as it takes unless ``is_rough``."""
        fit, held, channels = self._fit, self._references.held, self._fit.problem.size
        inverse, prior, hierarchy = self._inverse, fit.state.prior, fit.equations.hierarchy
        ridge = np.asarray(hierarchy.ridges[0]) if hierarchy else np.zeros(channels)
        exact = (own_variance(fit)[0] + fit.variance * fit.sharing * ridge) * inverse**2
        least = max(_FEW_SAMPLES if fit.problem.connectivity else _LEAST_SAMPLES, len(first))
        most = int(np.clip(_MOST_SAMPLED_CHANNELS / channels, _ENOUGH_SAMPLES, _MOST_SAMPLES))
        sums = np.zeros((3, channels))
        samples = first if is_rough else chain(first, (self.sample() for _ in count()))
        for number, (deviation, covered, _, _) in enumerate(samples, 1):
            sums += covered**2, covered * deviation, deviation**2
            progress("errors", number, None)
            if number < least:
                continue
            mean, precision = (values * ~held for values in _variances(sums, number, exact))
            is_precise = (
                np.quantile(precision, 0.9) < _PRECISION and precision.max() < _WORST_PRECISION
            )
            if is_precise or number >= most:
                break
        # Pairs on the flank of the peak hold a channel less firmly than their weights say.
        hold = 1 - (1 - self._firmness) * fit.weight * inverse
        shrinkage = ridge * inverse * ~held
        by_prior = shrinkage**2 * np.asarray(prior.unexplained()) if prior else 0.0
        return np.asarray(np.sqrt(mean / hold**2 + by_prior))


def _variances(sums: Floats, samples: int, exact: Floats) -> tuple[Floats, Floats]:
    """Of the deviations, and the relative precision of their roots.

    A deviation is a multiple of its covered part, whose variance is ``exact``, and a rest. The
    multiple is much the same for all channels, so that each borrows it from the others.
    """
    own, cross, total = sums
    scale = reciprocal(exact)
    # A channel whose covered part is next to nothing, as on a lone pair, says little about it.
    say = reciprocal(np.maximum(exact, 0.1 * total / samples))
    common = float((cross * say).sum() / ((own * say).sum() + 1e-300))
    rest = np.maximum(total - 2 * common * cross + common**2 * own, 0) / samples
    rest = np.maximum(rest, exact * np.median(rest * scale) / 2) + 1e-12 * exact + 1e-300
    own = np.maximum(own, 1e-9 * rest)
    beyond, noise = cross / own - common, rest / own
    population = fit_population(beyond, noise)
    spread = population.variance + population.error + population.excess(beyond, noise)
    belief = spread / (spread + noise)
    factor, doubt = common + belief * beyond, belief * noise
    left = np.maximum(total - 2 * factor * cross + factor**2 * own, 0) / samples
    variance = exact * (factor**2 + doubt) + left
    error = np.sqrt(4 * exact**2 * factor**2 * doubt + 2 * left**2 / samples)
    return variance, error * reciprocal(2 * variance)


def pooled_ratios(squares: list[Floats], expected: Floats) -> Floats:
    """The mean of a few samples over what was expected, drawn towards the common ratio."""
    ratios = np.maximum(np.mean(squares, axis=0) * reciprocal(expected), 1e-12)
    noise = np.full(len(ratios), 2 / len(squares))
    # The median of χ² lies below its mean.
    common = float(np.median(ratios)) / (1 - noise[0] / 9) ** 3
    logarithms = np.log(ratios / common) + noise / 2
    population = fit_population(logarithms, noise)
    spread = population.variance + population.excess(logarithms, noise)
    return np.asarray(common * np.exp(logarithms * spread / (spread + noise)))
