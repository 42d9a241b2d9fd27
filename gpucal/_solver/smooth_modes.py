"""A coarse space for the solves of events with slopes.

An event sees only how the offsets bend within it, so Jacobi's steps take hundreds of passes to
find a gentle bend of a wide array. Polynomials in the channels' places are solved for directly.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpucal._backends.base import Backend
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Matrix, Vector

# Each costs a pass, and a vector as long as the offsets.
_MOST_MODES, _MOST_CELLS = 150, 1 << 24
# Jacobi's steps do well on a mode with this share of a channel's stiffness. Below the second share
# it is a tilt, or another pattern that no event sees.
_STIFF, _FREE = 0.3, 1e-10


class SmoothModes:
    def __init__(self, backend: Backend, weight: Vector, places: Floats, is_own: Array) -> None:
        """For the back end's present weights. The places are along the ``is_own`` slopes."""
        self._backend, self._places, self._is_own = backend, places, is_own
        size, usual = places.shape[1], float(np.mean(np.asarray(weight)))
        extents = backend.slope_sums(np.zeros(size), np.zeros(len(is_own))).extents[is_own]
        # The array is so many events wide.
        widths = np.sqrt(np.max(places.var(axis=1) * usual / (2 * extents.mean(axis=1) + 1e-100)))
        most = min(_MOST_MODES, _MOST_CELLS // size, size // 4)
        # The steps fall as (widths / degree)², and the modes rise as a power of the degree.
        degree = min(round(3 * widths**0.5), most)
        while len(powers := _powers(len(places), degree)) > max(most, 1):
            degree -= 1
        unit = places - (places.max(axis=1) + places.min(axis=1))[:, None] / 2
        tables = chebvander(unit / (np.abs(unit).max(axis=1, keepdims=True) + 1e-300), degree)
        modes = np.array([tables[range(len(places)), :, power].prod(axis=0) for power in powers])
        modes = _orthonormal(modes)
        responses = np.array([np.asarray(backend.product(mode)) for mode in modes])
        stiffness, mixtures = np.linalg.eigh(np.einsum("ik,jk", modes, responses))
        is_soft = stiffness < _STIFF * usual
        modes = np.einsum("ij,ik->jk", mixtures[:, is_soft], modes)
        self._modes = Matrix(weight, modes)
        self._stiffness, self._least = stiffness[is_soft], _FREE * usual
        # Those that the events measure, as rows from the softest on.
        self.bends: Floats = modes[self._stiffness > self._least]

    def reweighted(self, weight: Vector) -> SmoothModes:
        """Far noise hits make the modes look stiff, until a robust fit has rejected them."""
        return SmoothModes(self._backend, weight, self._places, self._is_own)

    def inverse(self, ridge: float) -> Vector:
        """Of each mode's stiffness, under a mean ridge."""
        stiffness = self._stiffness + ridge
        return self._backend.vector((stiffness > self._least) / np.maximum(stiffness, self._least))

    def correction(self, residual: Vector, inverse: Vector) -> Vector:
        return self._modes.times(inverse * self._modes.times(residual), transposed=True)


def _powers(dimensions: int, degree: int) -> list[tuple[int, ...]]:
    return [each for each in product(range(degree + 1), repeat=dimensions) if sum(each) <= degree]


def _orthonormal(rows: Floats) -> Floats:
    """Without those that the others make up, as on an array of a few lines."""
    norms, mixtures = np.linalg.eigh(np.einsum("ik,jk", rows, rows))
    is_new = norms > 1e-8 * norms[-1]
    return np.asarray(np.einsum("ij,ik->jk", mixtures[:, is_new] / np.sqrt(norms[is_new]), rows))
