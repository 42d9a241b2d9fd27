"""Times that are unlikely to be in the unit that was given."""

import numpy as np

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._checks.sample import core_width

# In ns. Hardly a detector times its pairs better than the first, or worse than the second.
_FINEST, _COARSEST = 2e-3, 200.0
_LEAST_PAIRS = 10


def too_fine(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or len(some := evidence.excerpt) < _LEAST_PAIRS:
        return None
    apart = np.sort(np.abs(some.raw[:4096]))
    usual = float(apart[len(apart) * 9 // 10])
    if not 1e-11 < usual < 50 * _FINEST:  # below that, it is the rounding of equal times
        return None
    if min(usual, core_width(some.residual)) > _FINEST:
        return None
    return Finding(
        "time_unit",
        f"the hits of a pair are only about {usual:.2g} ns apart, so the times are probably in a "
        "larger unit, such as s or us; give it with --time-unit",
        evidence.everyone,
    )


def too_coarse(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or evidence.origin.clock.unit != 1 or evidence.core < _COARSEST:
        return None
    return Finding(
        "time_unit",
        f"the resolution comes out as {evidence.core / 2**0.5:.3g} ns. Unless the detector is that "
        "slow, the times are in a smaller unit, such as ps; give it with --time-unit",
        evidence.everyone,
    )
