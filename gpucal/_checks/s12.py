"""s12 with the wrong sign or unit."""

import numpy as np

from gpucal._backends.model import link_keys
from gpucal._base.threads import dot
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding
from gpucal._checks.significance import stood_still
from gpucal._checks.slope import Slope, residual_slope, slope_of_rejected
from gpucal._solver.problem import reciprocal, sums_by

# A multiple of s12 that narrows the peak this much is the cause of all else. Background, which
# ignores s12, can feign a slighter one.
GROSS = 0.8


def s12_slope(evidence: Evidence) -> Slope | None:
    if not evidence.has_times or evidence.fit.design.replaces_s12:
        return None
    s12 = evidence.excerpt.pairs.columns["s12"]
    slope = slope_of_rejected(evidence, s12) or residual_slope(evidence, s12, guesses=(-2.0, -1.0))
    if slope and slope.narrowing > GROSS and _is_flat_within_links(evidence, slope.value):
        return None
    return slope


def wrong_s12(evidence: Evidence, slope: Slope) -> Finding | Bias:
    if slope.effect < evidence.least_effect:
        return Bias(np.full(evidence.size, slope.effect))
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


def _is_flat_within_links(evidence: Evidence, slope: float) -> bool:
    """Whether the pairs of one link belie the slope. It is then a misfit that goes with s12."""
    some = evidence.excerpt
    link = np.unique(link_keys(some.first, some.second), return_inverse=True)[1]
    sign = np.where(some.first < some.second, 1.0, -1.0)
    s12 = sign * some.pairs.columns["s12"]
    s12 -= (sums_by(link, some.weight * s12) * reciprocal(sums_by(link, some.weight)))[link]
    information = dot(some.weight, s12**2) + 1e-300
    within = dot(some.weight * s12, sign * some.residual) / information
    return bool(stood_still(within, slope, evidence.spread**2 * evidence.sharing / information))
