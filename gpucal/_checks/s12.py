"""s12 with the wrong sign or unit."""

from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._checks.slope import residual_slope, slope_of_rejected
from gpucal._checks.tails import tail_ratio


def wrong_s12(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or evidence.fit.design.replaces_s12:
        return None
    s12 = evidence.excerpt.pairs.columns["s12"]
    slope = slope_of_rejected(evidence, s12) or residual_slope(evidence, s12, guesses=(-2.0, -1.0))
    if slope is None:
        return None
    # Accidentals ignore s12, and so feign too large a one. Then no scale narrows the peak.
    if slope.narrowing > 0.8 and not evidence.separation and tail_ratio(evidence) > 1:
        return None
    factor = 1 + slope.value
    if factor < -0.3:
        cause, remedy = "has the wrong sign", "It must be the expected t1 − t2"
    else:
        cause = "has the wrong size"
        remedy = "Check the speed, and that s12 is in the same unit as the times"
    if 0 < factor < 1 and not evidence.separation:
        remedy += "; if there is much background, which can feign this, use --robust"
    text = f"s12 {cause}: the pairs fit best with {factor:.3g} times it. {remedy}"
    return Finding("s12_scale", text, evidence.everyone)
