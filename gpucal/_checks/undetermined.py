"""Patterns of offsets, besides a tilt, that the events' slopes absorb.

Two parts of an array that share only a line of channels can fold along it, and no event notices.
"""

from __future__ import annotations

import math

import numpy as np

from gpucal._base.hashing import random_signs
from gpucal._base.types import Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._solver.linear import Equations

_PROBES = 4
# Of a probe, whose offsets are ±1: how exactly it is fitted.
_TOL = 2e-3


def undetermined_offsets(evidence: Evidence) -> list[Finding | Bias]:
    if not evidence.problem.slopes or evidence.settings.only:
        return []
    if np.abs(first := _unseen(evidence, 0)).max() < 3 * _TOL:
        return []
    unseen = [first, *(_unseen(evidence, seed) for seed in range(1, _PROBES))]
    # The true offsets hold as much of each pattern as independent ones of their spread would.
    share = np.sqrt(np.mean(np.square(unseen), axis=0))
    spread = math.hypot(float(np.std(evidence.outcome.offsets)), evidence.spread)
    bias = 2 * spread * share * (share > 3 * _TOL)
    if not (doubted := evidence.matters(bias)).any():
        return [Bias(bias)]
    text = (
        "the events do not determine the constants of {channels}, which may be off by "
        f"{evidence.amount(bias.max())}: their slopes would absorb that. Use events with more hits "
        "or that join the parts of the detector, fewer slopes, or --reference"
    )
    return [Bias(bias), Finding("undetermined", text, worst_first(doubted, bias))]


def _unseen(evidence: Evidence, seed: int) -> Floats:
    """What a fit misses of random offsets, in events that have no noise."""
    problem, references = evidence.problem, evidence.outcome.references
    missed, weight = random_signs(evidence.everyone, seed), evidence.fit.weight
    equations = Equations.of_offsets(problem, problem.backend.vector(weight))
    # A rough fit that misses nothing is proof enough. What it misses may only be slow to find.
    for is_rough in True, False:
        found = equations.solve(problem.backend.product(missed), _TOL / 3, is_rough=is_rough)
        missed = missed - np.asarray(found.correction)
        missed = references.anchor(missed, np.zeros(problem.size), weight, _TOL).correction
        if np.abs(missed).max() < 3 * _TOL:
            break
    return missed
