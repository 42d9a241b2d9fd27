"""Errors of the constants, from the scatter of the residuals themselves.

Each event's residuals get a random sign and the fit is solved again (a wild bootstrap), so
correlations within an event and unequal widths need no model. Most of a well-linked channel's
error comes from its own pairs and is summed exactly; the samples supply only the rest.
"""

from __future__ import annotations

from itertools import chain, count
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats, Progress
from gpucal._solver.fit import Fit
from gpucal._solver.population import fit_population
from gpucal._solver.problem import reciprocal
from gpucal._solver.references import References
from gpucal._solver.shared import SharedBlock

# The fewest samples: where the pairs are known to have no bottleneck, and otherwise.
_FEW_SAMPLES, _LEAST_SAMPLES, _MOST_SAMPLES = 3, 8, 1024
# Sampling stops when nine channels in ten have their error to this share.
_PRECISION = 0.06
_WORST_PRECISION = 0.2
# A channel's own scatter is blended with that of all channels, as if from this many pairs.
_POOLED_PAIRS = 10


def own_variance(fit: Fit) -> tuple[Floats, float]:
    """The variance of each channel's pull, and that of all channels per unit of weight."""
    scatter = fit.problem.backend.scatter(fit.unknowns)
    pairs = np.maximum(fit.signal, 1)
    left_free = fit.weight * (1 - 1 / pairs)
    pooled = float(scatter.sum() / left_free.sum()) if left_free.any() else 0.0
    own = pairs / (pairs + _POOLED_PAIRS)
    return own * scatter + (1 - own) * pooled * left_free, pooled


def term_errors(fit: Fit, shared: SharedBlock | None) -> Floats:
    """One for each unknown; zero but for the shared ones."""
    errors = np.zeros(len(fit.unknowns))
    if shared:
        firmness = 1.0 if fit.separation is None else float(np.median(fit.separation.firmness))
        variance = own_variance(fit)[1] / firmness**2
        errors[shared.rows] = np.sqrt(variance * np.diag(np.linalg.inv(shared.information)))
    return errors


class Deviation(NamedTuple):
    """How far one repetition of the experiment might have come out from the truth."""

    offsets: Floats
    # The part of that which is due to each channel's own pairs and prior.
    covered: Floats
    # With levels, for the parts of each layer; with a timeline, each row's mean square.
    parts: list[Floats]
    rows: Floats


class Bootstrap:
    def __init__(self, fit: Fit, references: References) -> None:
        self._fit, self._references, self._random = fit, references, np.random.default_rng(0)
        self._inverse = fit.solver.system.inverse[: fit.problem.size]
        self._variance, self._weight = fit.variance, fit.weight
        self._firmness = 1.0 if fit.separation is None else fit.separation.firmness
        typical = 1 / float(np.quantile(self._weight + 1e-300, 0.9))
        if not fit.point.prior.hierarchy:
            typical = float(np.quantile(self._inverse, 0.1))
        else:  # units are known far better than channels
            typical /= np.bincount(fit.point.prior.hierarchy.tree.members[1]).max()
        self._tol = 0.1 * (self._variance * typical) ** 0.5 + 1e-300
        self._cell_weights = np.empty((0, 0))
        if timeline := fit.point.timeline:
            weights = timeline.weights(fit.problem.backend.project(Load.DIAGONAL, fit.unknowns))
            self._cell_weights = weights * reciprocal(weights.sum(axis=1))[:, None]

    def sample(self) -> Deviation:
        fit, tol, channels = self._fit, self._tol, slice(self._fit.problem.size)
        backend, solver, hierarchy = fit.problem.backend, fit.solver, fit.point.prior.hierarchy
        seeds = self._random.integers(1, 1 << 63, 3).tolist()
        own = backend.project(Load.RESIDUAL, fit.unknowns, seeds[0])
        # The truth is taken to be a draw from the priors, which then pull the fit away from it.
        width, ridge = (self._variance * fit.sharing) ** 0.5, solver.system.ridge
        pulled = width * np.sqrt(ridge) * self._random.choice([-1.0, 1.0], len(ridge))
        if fit.point.timeline:
            springs = fit.point.timeline.springs
            signs = self._random.choice([-1.0, 1.0], len(springs.stiffness))
            pulled += springs.load(width * np.sqrt(springs.stiffness) * signs, len(ridge))
        if hierarchy:
            drawn = [width * part for part in hierarchy.draw(self._random)]
            pulled[channels] = ridge[channels] * drawn[0]
        covered = (own + pulled)[channels] * self._inverse
        if hierarchy:
            values = hierarchy.tree.totals(drawn)[0]
            pulled[channels] = hierarchy.force(values)
        # Residuals lack what the fit took up: all of it, on a lone pair between two clusters.
        # A fit to pure noise shows how much that is, and puts it back.
        noise = np.sqrt(self._variance) * backend.project(Load.NOISE, fit.unknowns, seeds[1])
        taken = solver.solve(noise, tol, share=0.4).correction
        pull = own + pulled + backend.project(Load.PRODUCT, taken, seeds[2])
        deviation = solver.solve(pull, tol).correction
        offsets, zeros = deviation[channels], np.zeros(fit.problem.size)
        anchored = self._references.anchor(offsets, zeros, self._weight, tol).correction

        parts, rows, firmness = [], np.empty(0), float(np.median(self._firmness))
        if hierarchy:
            fitted = hierarchy.parts(offsets - values)
            parts = [(part + minus) / firmness for part, minus in zip(fitted, drawn, strict=True)]
            parts[-1] += (anchored - offsets)[hierarchy.tree.first[-1]] / firmness
        if fit.point.timeline:
            cells = fit.point.timeline.table(deviation) / firmness
            rows = (self._cell_weights * cells**2).sum(axis=1)
        return Deviation(anchored, covered, parts, rows)

    def offset_errors(
        self, first: list[Deviation], progress: Progress, *, is_rough: bool
    ) -> Floats:
        """From the ``first`` samples, and as many more as it takes unless ``is_rough``."""
        fit, held, channels = self._fit, self._references.held, self._fit.problem.size
        inverse, ridge = self._inverse, fit.solver.system.ridge[:channels]
        exact = (own_variance(fit)[0] + self._variance * fit.sharing * ridge) * inverse**2
        least = max(_LEAST_SAMPLES if fit.problem.gap is None else _FEW_SAMPLES, len(first))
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
            if is_precise or number == _MOST_SAMPLES:
                break
        # Pairs on the flank of the peak hold a channel less firmly than their weights say.
        hold = 1 - (1 - self._firmness) * self._weight * inverse
        shrinkage = ridge * inverse * ~held
        by_prior = shrinkage**2 * fit.point.prior.slack + fit.point.prior.bias * ~held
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
    spread = population.variance + population.doubt + population.excess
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
    spread = population.variance + population.excess
    return np.asarray(common * np.exp(logarithms * spread / (spread + noise)))
