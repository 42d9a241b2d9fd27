"""Offsets that change smoothly or in blocks, on too few pairs to follow them."""

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding


def flattened_trend(evidence: Evidence) -> Finding | None:
    if not evidence.fit.point.prior.flattens:
        return None
    return Finding(
        "flattened",
        "neighbouring channels seem to be late together, but the pairs are too few to follow that "
        "across the detector, so the constants hold only between close channels; use more pairs, "
        "or name the blocks that belong together with --map and --levels",
        evidence.everyone,
    )
