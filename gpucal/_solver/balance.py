"""Weights that even out over-represented channel pairs."""

import numpy as np

from gpucal._backends.base import Backend
from gpucal._backends.model import Links


def balancing_factors(backend: Backend) -> Links:
    """The factors that cap each channel pair's total weight at the median.

    Rare channel pairs are not raised to it, which would let a single accidental weigh as much
    as a well-measured link.
    """
    links = backend.links()
    assert links is not None
    cap = np.median(links.value)
    over = links.value > cap
    return Links(links.first[over], links.second[over], cap / links.value[over])
