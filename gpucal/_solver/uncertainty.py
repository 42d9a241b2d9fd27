"""Errors of the constants, from the scatter of the residuals themselves.

Each event's residuals get a random sign and the fit is solved again (a wild bootstrap), so
correlations within an event and unequal widths need no model. Most of a well-linked channel's
error comes from its own pairs and is summed exactly; the samples supply only the rest.
"""

from __future__ import annotations

import numpy as np

from gpucal._backends.base import Load
from gpucal._base.types import Floats, Progress
from gpucal._solver.fit import Fit
from gpucal._solver.problem import reciprocal
from gpucal._solver.references import References
from gpucal._solver.terms import Terms

_LEAST_SAMPLES, _MOST_SAMPLES = 8, 1024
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


def term_errors(fit: Fit, terms: Terms) -> Floats:
    firmness = 1.0 if fit.separation is None else float(np.median(fit.separation.firmness))
    variance, errors = own_variance(fit)[1] / firmness**2, np.zeros(terms.size)
    errors[terms.shared] = np.sqrt(variance * np.diag(np.linalg.inv(terms.information())))
    return errors


def offset_errors(fit: Fit, references: References, progress: Progress) -> Floats:
    backend, solver, channels = fit.problem.backend, fit.solver, fit.problem.size
    size, variance = len(fit.unknowns), fit.variance
    prior_variance = variance * fit.sharing
    inverse, ridge = solver.system.inverse[:channels], solver.system.ridge
    exact = own_variance(fit)[0] + prior_variance * ridge[:channels]
    exact *= inverse**2
    tol = 0.1 * float(np.sqrt(variance * np.quantile(inverse, 0.1))) + 1e-300
    random = np.random.default_rng(0)

    def sample() -> tuple[Floats, Floats]:
        """One deviation of the offsets, and the part of it that ``exact`` covers."""
        seeds = random.integers(1, 1 << 63, 3).tolist()
        own = backend.project(Load.RESIDUAL, fit.unknowns, seeds[0])
        own += np.sqrt(prior_variance * ridge) * random.choice([-1.0, 1.0], size)
        # Residuals lack what the fit took up: all of it, on a lone pair between two clusters.
        # A fit to pure noise shows how much that is, and puts it back.
        noise = np.sqrt(variance) * backend.project(Load.NOISE, fit.unknowns, seeds[1])
        taken = solver.solve(noise, tol, share=0.4).correction
        pull = own + backend.project(Load.PRODUCT, taken, seeds[2])
        deviation = solver.solve(pull, tol).correction[:channels]
        anchored = references.anchor(deviation, np.zeros(channels), fit.weight, tol)
        return anchored.correction, own[:channels] * inverse

    # Two estimates are kept, since the exact part only adds noise where it is not the main one.
    totals, squares = np.zeros((2, channels)), np.zeros((2, channels))
    for count in range(1, _MOST_SAMPLES + 1):
        deviation, covered = sample()
        estimates = np.array([deviation**2, deviation**2 - covered**2 + exact])
        totals += estimates
        squares += estimates**2
        progress("errors", count, None)
        if count < _LEAST_SAMPLES:
            continue
        means = totals / count
        noise = np.sqrt(np.maximum(squares / count - means**2, 0) / (count - 1))
        noise[0] = means[0] * np.sqrt(2 / count)
        use_exact = (noise[1] <= noise[0]) & (means[1] > 0) & ~references.held
        mean = np.where(use_exact, means[1], means[0])
        precision = np.where(use_exact, noise[1], noise[0]) * reciprocal(2 * mean)
        if np.quantile(precision, 0.9) < _PRECISION and precision.max() < _WORST_PRECISION:
            break
    if fit.separation is None:
        return np.asarray(np.sqrt(mean))
    # Pairs on the flank of the peak hold a channel less firmly than their weights say.
    hold = 1 - (1 - fit.separation.firmness) * fit.weight * inverse
    shrinkage = ridge[:channels] * inverse * ~references.held
    return np.asarray(np.sqrt(mean / hold**2 + shrinkage**2 * fit.separation.slack))
