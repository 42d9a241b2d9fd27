"""Tables of the residuals' sums, by which the checks screen all pairs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector

# As in kernels/passes.h.
ROWS_A_RUN = 256


class Binning(NamedTuple):
    """Puts each hit in a cell: in the column of its channel's node, and in the row of its bin.

    The bin comes from ``partners`` or from ``charges``, or else from the pair's row.
    """

    nodes: Array
    bins: int
    # The number of all pairs, whose rows are cut into equal slices.
    pairs: int = 1
    # Each channel's bin as a partner. A relative one is counted on from the hit's own, in a circle.
    partners: Array | None = None
    is_relative: bool = False
    # The charge at which each bin begins. The first also has all that lie below.
    charges: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.bins, int(self.nodes.max()) + 1

    def bins_of(self, pairs: PackedPairs, rows: Array) -> Array:
        """With a row for each hit of a pair."""
        if self.partners is not None:
            own = self.partners[np.array([pairs.first, pairs.second])]
            return np.asarray((own[::-1] - self.is_relative * own) % self.bins)
        if self.charges is not None:
            charges = np.array([pairs.columns["q1"], pairs.columns["q2"]], np.float64)
            return np.asarray((charges[..., None] >= self.charges[1:]).sum(axis=-1))
        slices = ((rows + 0.5) * (self.bins / self.pairs)).astype(np.intp).clip(0, self.bins - 1)
        return np.array([slices, slices])


class Screening(NamedTuple):
    """Which pairs are summed, and how."""

    # With a finite cap, the given weights stand in for W, and residuals are clipped at the cap.
    # That sees pairs which a robust fit has rejected.
    cap: float = math.inf
    # Only every so many runs of rows are taken.
    stride: int = 1


class CellSums(NamedTuple):
    """Flat tables in the shape of a ``Binning``. A late hit has a positive residual r."""

    weight: Vector  # Σ w
    weight_square: Vector  # Σ w²
    pull: Vector  # Σ w r
    pull_square: Vector  # Σ (w r)²
