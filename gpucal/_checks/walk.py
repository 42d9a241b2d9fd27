"""Time walk that matters and was not fitted."""

import numpy as np

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.slope import residual_slope

# Hits that it takes to know a channel's usual charge.
_LEAST_HITS = 5


def unfitted_walk(evidence: Evidence) -> Finding | None:
    """Walk is taken to go as 1/√charge, which is near enough to find any falling curve."""
    if not evidence.has_times or evidence.settings.walk:
        return None
    some, columns = evidence.excerpt, evidence.excerpt.pairs.columns
    if "q1" not in columns or "q2" not in columns:
        return None
    charges = np.array([columns["q1"], columns["q2"]], np.float64)
    known = np.isfinite(charges).all(axis=0)
    if not known.any():
        return None
    ranked = np.sort(charges[:, np.flatnonzero(known)[:4096]], axis=None)
    low, high = ranked[len(ranked) // 100], ranked[-1 - len(ranked) // 100]
    if not low < high:
        return None
    zero = min(0.0, low - (high - low) / 100)
    lateness = known / np.sqrt(np.fmax(charges, low) - zero)
    slope = residual_slope(evidence, lateness[0] - lateness[1])
    if slope is None:
        return None

    # A channel's constant takes up the walk at its own usual charge.
    ends, weights = np.r_[some.first, some.second], np.tile(some.weight * known, 2)
    total = np.bincount(ends, weights, evidence.size) + 1e-300
    usual = np.bincount(ends, weights * lateness.ravel(), evidence.size) / total
    is_seen = some.by_channel(np.asarray(known)) >= np.minimum(_LEAST_HITS, evidence.problem.counts)
    shift = np.abs(slope.value * (usual - np.average(usual, weights=total)))
    doubt = np.where(is_seen, shift / evidence.own_errors, 2.0)
    reach = abs(slope.value) * ((low - zero) ** -0.5 - (high - zero) ** -0.5)
    rows = worst_first(doubt >= 2, doubt)
    effect = ", which may shift the constants of {channels}" * bool(len(rows))
    return Finding(
        "time_walk",
        f"times depend on charge, by about {reach:.2g} ns from the smallest to the largest"
        f"{effect}; fit this time walk with --walk shared",
        rows,
    )
