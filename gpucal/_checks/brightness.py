"""Do dim and bright pairs give the same gains?

Where a gain only scales the charge, ln(q₁/q₂) scatters evenly about its expectation θ at any
brightness. A threshold, a sensor that is not linear, or a channel that sees fewer photoelectrons
rather than smaller ones, makes the residual grow with θ in one half of the pairs and fall in the
other.
"""

import numpy as np

from gpucal._checks.findings import Finding, worst_first
from gpucal._data.calibration import Calibration
from gpucal._solver.gains.charges import Charges, core_variance

_LEAST_PAIRS = 100
_SIGNIFICANT = 4.5
# Of ln(gain), the share by which each half must depart from the fit.
_LEAST_SHARE = 0.03
# Both halves may be off in the same direction, so the fit's bias can be this multiple of that.
_BIAS = 3.0


def gains_by_brightness(sample: Charges, gains: Calibration) -> Finding | None:
    lit = sample.lit()
    if len(lit.q1) < _LEAST_PAIRS:
        return None
    residual = lit.log_residuals()
    scatter = core_variance(residual**2) ** 0.5
    residual = residual.clip(-3 * scatter, 3 * scatter)
    # Without the pair's own pull on the gains, which would pass for a slope.
    theta, brightness = lit.theta - lit.leverage * residual, lit.q1 * lit.q2
    scores = np.sign(brightness - np.median(brightness)) * theta * residual
    least = max(_SIGNIFICANT * float(np.linalg.norm(scores)), _LEAST_SHARE * float(theta @ theta))
    if not abs(scores.sum()) > least:
        return None
    share = float(scores.sum() / (theta @ theta))
    bias = _BIAS * np.abs(share * (gains.offsets - np.median(gains.offsets)))
    errors_off = bias * np.sqrt(gains.pairs) / scatter
    if not (errors_off > 2).any():
        return None
    text = (
        f"the gains differ {2 * abs(share):.0%} {'more' if share > 0 else 'less'} in bright pairs "
        "than in dim ones, so the data cannot tell those of {channels}. The cause may be a "
        "threshold, a sensor that is not linear, or a few photoelectrons without their zeros. "
        "Record the zeros, give charges as whole photoelectrons, or use brighter events"
    )
    return Finding("gain_by_brightness", text, worst_first(errors_off > 2, errors_off))
