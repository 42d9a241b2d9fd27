"""The goodness of fit of the peak's shape: a lopsided peak has no one centre.

Slow particles and late light make a tail on one side, which draws the fit away from the true time.
The top of the peak is drawn less, so the distance between the two shows that doubt.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._checks.sample import Sample
from gpucal._checks.shifts import Graph
from gpucal._checks.significance import as_one_degree, critical_value
from gpucal._solver.population import group_medians
from gpucal._solver.problem import reciprocal, sums_by

# Links are told apart by so many cells.
_CELLS = 4093
# The top of the peak lies about half way between the fit and the true time.
_REACH = 2.0


def lopsided_peaks(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    if not evidence.excerpt_is_rich or evidence.spread < NEGLIGIBLE:
        return
    some = evidence.excerpt
    # The score of a Gaussian kernel as wide as the core, which looks for the top.
    pull = some.residual * np.exp(
        (some.residual * (1 / evidence.core)).astype(np.float32) ** 2 * -0.5
    )
    weight = some.given * (1 - some.cross_talk) * (some.without(blamed) if blamed.any() else 1.0)
    graph = Graph(some.first, some.second, np.ones(evidence.size, bool))
    # Less what the fit's own score has in common with it, so that the sample's luck cancels.
    own = some.weight * some.residual
    pull *= weight
    pull -= own * (weight > 0) * (dot(pull, own) / (dot(own, own) + 1e-300))
    score, variance = graph.sums(pull, -1), graph.sums(pull**2) * evidence.sharing
    partitions = evidence.partitions
    clear = [
        sums_by(labels, score) ** 2
        > critical_value(len(partitions) * (labels.max() + 1)) * sums_by(labels, variance) + 1e-300
        for labels in partitions
    ]
    along_links = _links_lean(some, pull, evidence.sharing)
    # On a coarse clock, the top is a tick.
    if not (along_links or any(map(np.any, clear))) or evidence.tick > evidence.core / 2:
        return
    squares = (some.residual / evidence.core) ** 2
    firmness = max(np.average((1 - squares) * np.exp(-squares / 2), weights=weight), 0.01)
    moves = graph.solve(pull * reciprocal(weight) / firmness, weight)
    moves -= group_medians(moves, evidence.problem.group)
    bias, held = np.zeros(evidence.size), graph.sums(weight)
    for labels, is_clear in zip(partitions, clear, strict=True):
        means = (sums_by(labels, held * moves) * reciprocal(sums_by(labels, held)))[labels]
        # A block speaks for its other channels if those together lean the same way.
        rest, noise = (sums_by(labels, v * (bias == 0))[labels] for v in (score, variance))
        leans = is_clear[labels] & (rest * np.sign(means) > np.sqrt(noise))
        bias += np.abs(means) * leans * (bias == 0)
    if along_links:
        noise = 4 * evidence.errors**2 * evidence.problem.census.pairs / len(some)
        bias = np.maximum(bias, np.sqrt(np.maximum(moves**2 - noise, 0)))
    bias *= _REACH * ~blamed
    yield Bias(bias)
    if (doubted := evidence.matters(bias)).any():
        yield Finding(
            "misfit",
            "the peak of the residuals is lopsided, so the constants of {channels} may be off by "
            f"up to {evidence.amount(bias.max())}. Slow particles or late light do that: cut them, "
            "as with --where or --min-charge, or allow for them in s12",
            worst_first(doubted, bias),
        )


def _links_lean(some: Sample, pull: Floats, sharing: float) -> bool:
    """Along a chain, a channel's two links lean opposite ways, and its own sum shows nothing."""
    lower, upper = np.minimum(some.first, some.second), np.maximum(some.first, some.second)
    cells = (lower * 61 + upper) % _CELLS
    score, variance = (
        sums_by(cells, v) for v in (np.where(some.first == lower, pull, -pull), pull**2)
    )
    chi_square, freedom = (score**2 * reciprocal(variance)).sum(), np.count_nonzero(variance)
    return bool(as_one_degree(chi_square / sharing, freedom / sharing) > critical_value(2))
