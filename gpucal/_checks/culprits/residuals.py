"""A bounded sample of the residuals in a stream of pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.hashing import lots
from gpucal._base.types import Array, Floats

_MOST_PAIRS = 3_000_000
# Neighbouring rows may be one event, so they are kept or left out together.
BLOCK = 32


class Residuals(NamedTuple):
    """Pairs by the rows of their channels, and by their own rows in the input."""

    first: Array
    second: Array
    value: Floats
    row: Array

    def select(self, chosen: Array | slice) -> Residuals:
        return Residuals(*(column[chosen] for column in self))

    def of(self, channels: Array) -> Floats:
        """Of the pairs with one hit in these channels, signed so that late is positive."""
        first, second = np.isin(self.first, channels), np.isin(self.second, channels)
        return np.concatenate([self.value[first & ~second], -self.value[second & ~first]])


class ResidualSample:
    """A bounded random sample of a stream."""

    def __init__(self) -> None:
        self._parts: list[Residuals] = []
        self._seen, self._chance = 0, 1.0

    def add(self, first: Array, second: Array, values: Floats) -> None:
        rows = self._seen + np.arange(len(values))
        self._seen += len(values)
        self._chance = min(_MOST_PAIRS / self._seen, 1.0)
        self._parts.append(self._thinned(Residuals(first, second, values, rows)))
        if sum(len(part.row) for part in self._parts) > 1.5 * _MOST_PAIRS:
            self._parts = [*map(self._thinned, self._parts)]

    def _thinned(self, part: Residuals) -> Residuals:
        return part if self._chance == 1 else part.select(lots(part.row // BLOCK) < self._chance)

    def finish(self) -> Residuals:
        parts, self._parts = map(self._thinned, self._parts), []
        return Residuals(*map(np.concatenate, zip(*parts, strict=True)))
