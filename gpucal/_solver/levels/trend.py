"""The trend of a chain or a sheet: the smoothest eigenvectors of the Laplacian of its links.

Levels alone would flatten a slope, since every step along it costs them something. So the prior
is centred on a trend, whose modes are a block with one spread for each band of wavelengths.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucal._backends.iteration import Operator
from gpucal._backends.model import Links
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Vector, beside
from gpucal._solver.population import fit_population

# Where the bands of a group's modes end, and the fewest channels for each mode.
_BANDS, _CHANNELS_A_MODE = (2, 8, 32), 4
_MOST_GROUPS, _LEAST_CHANNELS = 64, 16
# Of a link, over the mean; and of a mode, as its share of the channels.
_LEAST_WEIGHT, _LEAST_EXTENT = 0.01, 0.1
# Up to so many channels, a dense solver is quicker.
_DENSE = 400


@dataclass(frozen=True)
class Trend:
    """Tables have a row for each group that has modes, and a column for each rank."""

    # A sparse matrix with a row for each cell of a table; and which cells have a mode.
    modes: Any
    exists: Array
    # For each rank, the sum of its modes. They lie in different groups, so one product serves all.
    by_rank: list[Floats]
    amplitudes: Floats
    # What each mode's error has beyond that under the levels alone.
    variances: Floats

    @classmethod
    def of(cls, links: Links, group: Array) -> Trend | None:
        """For the largest groups, where their modes are affordable."""
        from scipy.sparse import diags_array

        from gpucal._solver.direct import adjacency, is_narrow

        # Or the smoothest modes would be those of a few channels whose pairs were rejected.
        links = links._replace(value=np.maximum(links.value, _LEAST_WEIGHT * links.value.mean()))
        weights, found = adjacency(links, len(group)), []
        degree = weights.sum(axis=1) + 1e-300
        laplacian = (diags_array(degree) - weights).tocsr()
        for number in np.argsort(-np.bincount(group), kind="stable")[:_MOST_GROUPS]:
            rows = np.flatnonzero(group == number)
            if len(rows) >= _LEAST_CHANNELS and is_narrow(part := laplacian[rows][:, rows]):
                found.append((rows, _smoothest(part, degree[rows])))
        return cls.of_modes(found, len(group))

    @classmethod
    def of_modes(cls, found: list[tuple[Array, Floats]], size: int) -> Trend | None:
        """From each group's channels, and its modes as rows from the smoothest on."""
        from scipy.sparse import coo_array, vstack

        if not (ranks := max((len(vectors) for _, vectors in found), default=0)):
            return None
        blocks = []
        for rows, vectors in found:
            rank, place = np.indices(vectors.shape).reshape(2, -1)
            blocks.append(coo_array((vectors.ravel(), (rank, rows[place])), (ranks, size)))
        modes = vstack(blocks).tocsr()
        exists = np.diff(modes.indptr).reshape(-1, ranks) > 0
        by_rank = [modes[rank::ranks].sum(axis=0) for rank in range(ranks)]
        return cls(modes, exists, by_rank, np.zeros(exists.shape), np.zeros(exists.shape))

    def offsets(self, amplitudes: Floats) -> Floats:
        return np.asarray(self.modes.T @ amplitudes.ravel())

    def _along(self, vector: Vector) -> Floats:
        return np.asarray(self.modes @ np.asarray(vector)).reshape(self.exists.shape)

    def _inverse(self, matrix: Operator, like: Vector) -> Floats:
        """For each group, the inverse of the matrix on its modes."""
        small = np.stack([self._along(matrix(beside(like, each))) for each in self.by_rank], axis=1)
        floor = 1e-12 * np.abs(small).max() + 1e-100
        return np.asarray(np.linalg.inv(small + _diagonal(floor + ~self.exists)))

    def learnt(
        self, product: Operator, force: Operator, departure: Vector, pull: Vector, variance: float
    ) -> tuple[Trend, Floats]:
        """From offsets that depart so from the trend, and the pairs' pull on them; and how far the
        offsets will follow. The operators are those of the pairs and of the levels' penalty."""
        # The modes' covariance: as the pairs measure them, and as the levels alone allow them.
        measured, allowed = (variance * self._inverse(each, departure) for each in (product, force))
        # The two pulls balance at the solution. So weighted, an inexact one does no harm.
        beyond = _times(measured, self._along(pull)) + _times(
            allowed, self._along(force(departure))
        )
        estimates = self.amplitudes + beyond / variance
        by_pairs, by_levels = (np.einsum("gkk->gk", each) for each in (measured, allowed))
        spread = self._spreads(estimates, by_pairs, by_levels)
        amplitudes = spread * _solved(measured + allowed + _diagonal(spread), estimates)
        follows = _times(measured, _solved(measured + allowed, amplitudes - self.amplitudes))

        left_out = np.maximum((estimates - amplitudes) ** 2 - 2 * (by_pairs + by_levels), 0)
        wide, narrow = (1 / (1 / by_pairs + 1 / (by_levels + v)) for v in (spread + left_out, 0))
        return replace(self, amplitudes=amplitudes, variances=wide - narrow), self.offsets(follows)

    def _spreads(self, estimates: Floats, by_pairs: Floats, by_levels: Floats) -> Floats:
        noise, spread = by_pairs + by_levels, np.zeros(estimates.shape)
        bands = np.searchsorted(_BANDS, np.arange(noise.shape[1]), "right")
        for band in (self.exists & (bands == number) for number in np.unique(bands)):
            found = fit_population(estimates[band], noise[band])
            # Where the pairs hardly measure a mode, a trend must be evident, since chance would
            # spoil a flat detector. Where they measure it well, doubt costs nothing.
            chance = 2 * np.sqrt(2 / np.sum(by_pairs[band] ** -2.0))
            doubt = 2 * found.error * (by_levels[band] / noise[band]) ** 2
            excess = found.excess(estimates[band], noise[band])
            spread[band] = np.maximum(found.variance + doubt - chance, 0) + excess
        return spread


def _diagonal(table: Floats) -> Floats:
    return np.asarray(table[:, :, None] * np.eye(table.shape[1]))


def _times(matrices: Floats, table: Floats) -> Floats:
    return np.asarray(np.einsum("gik,gk->gi", matrices, table))


def _solved(matrices: Floats, table: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, table[:, :, None])[:, :, 0], np.float64)


def _smoothest(laplacian: Any, degree: Floats) -> Floats:
    """As rows, the extended modes with the least eigenvalues over the degrees, but for zero."""
    from scipy.linalg import eigh
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, eigsh, splu

    count, scale = min(_BANDS[-1], len(degree) // _CHANNELS_A_MODE), diags_array(degree**-0.5)
    matrix = (scale @ laplacian @ scale).tocsc()
    start = np.random.default_rng(0).standard_normal(len(degree))
    if len(degree) <= _DENSE:
        values, vectors = eigh(matrix.toarray(), subset_by_index=(0, count))
    else:
        shifted = matrix + diags_array(np.full(len(degree), 1e-9))
        factors = splu(
            shifted.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}, diag_pivot_thresh=0
        )
        inverse = LinearOperator(matrix.shape, factors.solve, dtype=np.float64)
        values, vectors = eigsh(matrix, count + 1, sigma=-1e-9, OPinv=inverse, v0=start, tol=1e-4)
    vectors *= np.sign(start @ vectors)  # or rounding would choose the signs
    modes = np.asarray(scale @ vectors[:, np.argsort(values)[1:]]).T
    extent = (modes**2).sum(axis=1) ** 2 / (modes**4).sum(axis=1)
    return np.asarray(modes[extent > _LEAST_EXTENT * len(degree)])
