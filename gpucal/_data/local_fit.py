"""Each event's own time and slopes, by least squares on its hits (Millepede's local fit).

This is the reference for kernels/local_fit.h, and works by Gram and Schmidt's method instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats

MOST_SLOPES = 3
# An unknown is left out if the earlier ones leave it less than this share of its information.
_LEAST_PIVOT = 1e-10
# A hit whose residual has less than this share of its variance is only fitted, and not tested.
UNTESTED = 1e-6


class _Direction(NamedTuple):
    """A combination of an event's unknowns that is orthogonal to the earlier ones."""

    at_hits: Floats
    # For each event: 1 / Σ w at_hits², or zero; and the combination, with a row for each unknown.
    inverse: Floats
    of_unknowns: Floats


class LocalFit:
    """The fit of each event's unknowns, for hits sorted by event, with a coordinate a slope."""

    def __init__(self, starts: Array, coordinates: Sequence[Floats], weight: Floats | float = 1.0):
        self._starts, self.sizes, self._weight = starts[:-1], np.diff(starts), weight
        self._basis: list[_Direction] = []
        columns = [np.ones(starts[-1]), *map(self._from_first, coordinates)]
        for number, column in enumerate(columns):
            whole = self.sums(weight * column**2)
            combination = np.zeros((len(columns), len(self.sizes)))
            combination[number] = 1
            for earlier in self._basis:
                overlap = self._coefficient(earlier, column)
                column = column - earlier.at_hits * self.by_hit(overlap)
                combination -= earlier.of_unknowns * overlap
            left = self.sums(weight * column**2)
            inverse = (left > _LEAST_PIVOT * whole + 1e-200) / np.maximum(left, 1e-300)
            self._basis.append(_Direction(column, inverse, combination))

    def sums(self, values: Array) -> Floats:
        """For each event."""
        return np.asarray(np.add.reduceat(values, self._starts, dtype=np.float64))

    def largest(self, values: Array) -> Floats:
        return np.asarray(np.maximum.reduceat(values, self._starts))

    def by_hit(self, by_event: Array) -> Array:
        return by_event.repeat(self.sizes)

    def _from_first(self, values: Floats) -> Floats:
        """Counted from each event's first hit, so that far coordinates lose no precision."""
        return np.asarray(values - self.by_hit(values[self._starts]))

    def _coefficient(self, direction: _Direction, values: Floats) -> Floats:
        return np.asarray(self.sums(self._weight * direction.at_hits * values) * direction.inverse)

    def residuals(self, values: Floats) -> Floats:
        for each in self._basis:
            values = values - each.at_hits * self.by_hit(self._coefficient(each, values))
        return values

    def slopes(self, values: Floats) -> Floats:
        """With a row for each slope, and a column for each event."""
        parts = [each.of_unknowns * self._coefficient(each, values) for each in self._basis]
        return np.asarray(np.sum(parts, axis=0)[1:])

    @property
    def slope_variances(self) -> Floats:
        """Likewise, over the variance of a hit of unit weight. Infinite where it is left out."""
        variances = np.sum([each.of_unknowns**2 * each.inverse for each in self._basis], axis=0)
        return np.where([each.inverse > 0 for each in self._basis], variances, np.inf)[1:]

    @cached_property
    def variance(self) -> Floats:
        """Of each hit's fitted value, over that of a hit of unit weight."""
        parts = [each.at_hits**2 * self.by_hit(each.inverse) for each in self._basis]
        return np.asarray(sum(parts))

    @property
    def freedom(self) -> Floats:
        """One less each hit's leverage: the share of its variance that its residual keeps."""
        return np.maximum(1 - self._weight * self.variance, 0)

    def variance_between(self, rows: Array, partners: Array) -> Floats:
        """Of the difference between the fitted values of two hits of one event."""
        event = np.searchsorted(self._starts, rows, side="right") - 1
        apart = [
            (b.at_hits[rows] - b.at_hits[partners]) ** 2 * b.inverse[event] for b in self._basis
        ]
        return np.asarray(sum(apart))
