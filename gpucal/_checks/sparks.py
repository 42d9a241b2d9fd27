"""Outliers among counted charges, which pull a plain fit of gains off."""

from dataclasses import replace

import numpy as np

from gpucal._checks.findings import Finding, worst_first
from gpucal._solver.gains.charges import Charges
from gpucal._solver.gains.noise import Counts

# In a gain's errors, how far leaving them out must move it.
_MOVE = 2.5


def outlying_charges(sample: Charges, counts: Counts, channels: int) -> Finding | None:
    slope, curvature = replace(counts, robust=True).step(sample)
    ends = np.append(sample.first, sample.second)
    pull = np.bincount(ends, np.append(slope, -slope), channels)
    plain = counts.step(sample)[0]
    pull -= np.bincount(ends, np.append(plain, -plain), channels)
    variance = counts.dispersion * np.bincount(ends, np.tile(curvature, 2), channels)
    move = np.abs(pull) / np.sqrt(variance + 1)
    if not (move > _MOVE).any():
        return None
    text = "outlying charges pull the gains of {channels} off; use --robust"
    return Finding("heavy_tails", text, worst_first(move > _MOVE / 2, move))
