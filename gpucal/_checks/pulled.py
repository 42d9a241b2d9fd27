"""Channels whose plain means are pulled off by pairs that a robust fit would leave out.

Such pairs move both their channels, and along a chain all beyond, though only one may look odd.
"""

from __future__ import annotations

import numpy as np

from gpucal._base.types import Array
from gpucal._checks.cross_talk import in_spike, spiked_links
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.shifts import Graph, against_majority
from gpucal._checks.statuses import THIN_PAIRS

_SAMPLE_PAIRS = 200_000
# In a constant's errors, how far leaving them out must move it.
_MOVE = 2.5


def pulled_means(evidence: Evidence, blamed: Array, has_outliers: bool) -> Finding | None:
    if evidence.separation or evidence.spread < NEGLIGIBLE or blamed.all():
        return None
    links = spiked_links(evidence)
    if not has_outliers and not len(links):
        return None
    some, size = evidence.excerpt, evidence.size
    if len(some) < evidence.problem.census.pairs:
        some = evidence.sample(np.ones(size, bool), _SAMPLE_PAIRS / size)
    pairs, graph = some.counts, Graph(some.first, some.second, np.ones(size, bool))
    if not (is_seen := pairs >= THIN_PAIRS).any():
        return None
    weight = some.given * ~in_spike(evidence, some, links) if len(links) else some.given
    # Both on the same sample, so that its luck cancels.
    shifts = graph.solve_robustly(some.residual, weight, evidence.core, share=0.9)[0]
    shifts -= graph.solve(some.residual, some.given)
    error = evidence.core * np.sqrt(evidence.sharing / np.maximum(pairs, 1))
    move = np.abs(against_majority(shifts, evidence.problem.group, is_seen, error)) / error
    pulled = is_seen & (move > _MOVE)
    if not (pulled if len(links) else pulled & ~blamed).any():
        return None
    if len(links):
        text = (
            "some channels fire together: their hits pile up at t1 − t2 = 0, which pulls the "
            "constants of {channels} off; use --robust"
        )
        return Finding("cross_talk", text, worst_first(pulled, move))
    text = "pairs outside the peak pull the constants of {channels} off; use --robust"
    return Finding("heavy_tails", text, worst_first(pulled & ~blamed, move))
