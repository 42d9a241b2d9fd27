"""Each channel's status, and the reasons to doubt a fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._solver.fit import Fit

THIN_PAIRS = 10
_WIDE_VARIANCE = 2.5
_TWO_PEAK_VARIANCE = 1.8
# Residuals below a picosecond are what the solver left, not features of the data.
_NEGLIGIBLE = 1e-3
_HEAVY_TAILS = 1.25

MEANINGS = {
    "thin": f"too few usable pairs, as a rule under {THIN_PAIRS}",
    "wide": "residuals far wider than the other channels'",
    "two_peaks": "two peaks in the residuals, so no one constant is right",
    "unlinked": "hardly any pairs in the peak tie them to the rest of their group",
    "dead": "in the starting calibration but in no pair, so without a constant",
}


def channel_status(fit: Fit) -> Array:
    status = np.full(fit.problem.size, "ok", "U11")
    status[fit.signal < THIN_PAIRS - 0.5] = "thin"
    return status


def status_warnings(channels: Array, status: Array) -> Iterator[str]:
    flagged = Counter(status[status != "ok"].tolist())
    for name, meaning in MEANINGS.items():
        if count := flagged[name]:
            subject = f"{count:,} channels are" if count > 1 else "1 channel is"
            yield f"{subject} marked {name} ({meaning}): {some_of(channels[status == name])}"
