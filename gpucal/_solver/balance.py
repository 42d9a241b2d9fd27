"""Weights that even out over-represented channel pairs."""

import numpy as np

from gpucal._backends.base import Backend, Edges


def balance(backend: Backend) -> None:
    """Cap each channel pair's total weight at the median.

    Rare channel pairs are not raised to it, which would let a single accidental weigh as much
    as a well-measured link.
    """
    first, second, weight = backend.edges()
    assert weight is not None
    cap = np.median(weight)
    over = weight > cap
    backend.scale_weights(Edges(first[over], second[over], cap / weight[over]))
