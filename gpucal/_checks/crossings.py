"""Sums by channel pair, on a grid that stays small however many channels there are."""

import numpy as np

from gpucal._base.types import Array, Floats

_MOST_CELLS = 600


class Crossings:
    """Each cell is one channel pair, or a block of neighbours in a large detector."""

    def __init__(self, channels: int) -> None:
        self.channels, self.block = channels, -(-channels // _MOST_CELLS)
        self._cells = -(-channels // self.block)
        self._sums = np.zeros(self._cells**2)

    def add(self, first: Array, second: Array, values: Floats | None = None) -> None:
        cell = first.astype(np.int64) // self.block * self._cells + second // self.block
        self._sums += np.bincount(cell, values, len(self._sums))

    def matrix(self, sign: int = 1) -> Floats:
        """Seen from the row's channel: a pair in the other order counts with this sign."""
        square = self._sums.reshape(self._cells, -1)
        return square + sign * square.T

    def shares(self) -> Floats:
        """The crossing matrix: the share of a row's pairs that each column is in."""
        matrix = self.matrix()
        return np.asarray(matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300))
