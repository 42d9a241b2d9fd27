"""Looking for a peak that is narrower than the one that the fit has found."""

import math

import numpy as np

from gpucal._backends.mixture import Mixture
from gpucal._backends.model import link_keys
from gpucal._base.hashing import mixed
from gpucal._base.types import Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.robust.peaks import SIDEBANDS, surprise

# In ln(likelihood).
_CLEAR = 8.0


def narrowing_factor(sample: PackedPairs, residual: Floats, mixture: Mixture) -> float | None:
    """The factor on the width that the pairs point to, if they do.

    Two signal pairs of one link differ by little, however wrong the offsets are. So their
    differences show a peak that the residuals may hide.
    """
    variance = mixture.narrowed().pair_variances(sample)
    seen = np.where(sample.first < sample.second, residual, -residual)
    link = link_keys(sample.first, sample.second)
    # A random order within each link, which does not depend on the order of the rows.
    delta = np.abs(sample.delta)
    order = np.argsort(mixed(link, 0) >> 24 << 24 | mixed(delta.view(np.uint64), 1) >> 40)
    differences = []
    for lag in 1, 2, 3:
        a, b = order[lag:], order[:-lag]
        same = (link[a] == link[b]) & (delta[a] != delta[b])  # repeated rows are no peak
        a, b = a[same], b[same]
        differences.append((seen[a] - seen[b]) / np.sqrt(variance[a] + variance[b]))
    on_links, least = (
        np.concatenate(differences),
        2 * math.sqrt(mixture.least_variance / mixture.unit),
    )
    reach = _peak_reach(on_links, least)
    return reach / 2 if reach else None


def _peak_reach(pulls: Floats, least: float) -> float | None:
    """Within what reach of zero the pulls crowd most clearly beyond a unit Gaussian."""
    reaches = 2.0 ** -np.arange(0.5, min(-math.log2(least), 60), 0.5)
    if not len(reaches):
        return None
    ordered = np.sort(np.abs(pulls))
    inside, total = (np.searchsorted(ordered, reaches * times) for times in (1, SIDEBANDS))
    share = np.array([math.erf(a) / math.erf(SIDEBANDS * a) for a in reaches / math.sqrt(2)])
    surprises = surprise(inside, total, share * total) * (inside > 1.12 * share * total)
    return float(reaches[surprises.argmax()]) if surprises.max() > _CLEAR else None
