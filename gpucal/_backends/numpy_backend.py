"""The reference back end: each primitive as plain NumPy, sharing no code with ``kernels/``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpucal._backends.base import Backend, Census, Load, Sums, Weighed
from gpucal._backends.events import event_keys
from gpucal._backends.graph import link_labels, merge_links
from gpucal._backends.model import (
    TAIL_VARIANCES,
    Design,
    Links,
    Mixture,
    derivatives,
    explain,
    residuals,
)
from gpucal._base.hashing import lots, random_signs
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs


class NumpyBackend(Backend):
    name = "numpy"
    device = "CPU, 1 thread"

    def __init__(self, pairs: PackedPairs, first_row: int = 0) -> None:
        self.outline = pairs.select(np.empty(0, int))
        self._pairs, self._first_row, self._size = pairs, first_row, len(pairs.channels)
        self._design = Design()
        self._given = self._weight = self._given_weights()

    def _given_weights(self) -> Floats:
        given = self._pairs.columns.get("weight", np.broadcast_to(1.0, len(self._pairs)))
        if self._design.factors is not None:
            given = given * self._design.factors.of(self._pairs, absent=1.0)
        return given.astype(np.float64, copy=False)

    @property
    def _is_weighted(self) -> bool:
        return "weight" in self._pairs.columns or self._design.factors is not None

    @property
    def _rows(self) -> Array:
        return self._first_row + np.arange(len(self._pairs))

    def _events(self) -> Array:
        if self._design.event_rows or "event" not in self._pairs.columns:
            return self._rows // (self._design.event_rows or 1)
        return event_keys(self._pairs.columns["event"])

    def _by_channel(self, first: Array, second: Array, rows: slice = slice(None)) -> Floats:
        """The sums of one value for each pair's first hit and another for its second."""
        ends = (self._pairs.first, first), (self._pairs.second, second)
        return np.add(*(_add_up(end[rows], values[rows], self._size) for end, values in ends))

    def _joins(self, parts: Array | None) -> Array:
        if parts is None:
            return np.ones(len(self._pairs), bool)
        return np.asarray(parts[self._pairs.first] != parts[self._pairs.second])

    def census(self) -> Census:
        return Census(len(self._pairs), float(self._given.min()) if self._is_weighted else None)

    def configure(self, design: Design) -> None:
        before, self._design = self._design, design
        if design.factors is not before.factors:
            self._given = self._weight = self._given_weights()

    def counts(self, parts: Array | None = None) -> Array:
        joins = self._joins(parts)
        return self._by_channel(joins, joins).astype(np.int64)

    def labels(self) -> Array:
        return link_labels(self._size, self._pairs.first, self._pairs.second)

    def links(self, most: int | None = None) -> Links | None:
        links = merge_links(self._size, [(self._pairs.first, self._pairs.second, self._weight)])
        return links if most is None or len(links.first) <= most else None

    def sample(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        pairs, rows = self._pairs, self._rows
        drawn = lots(rows) < np.maximum(chance[pairs.first], chance[pairs.second])
        columns = {name: column for name, column in pairs.columns.items() if name != "event"}
        columns |= {"row": rows} | ({"weight": self._given} if self._is_weighted else {})
        return replace(pairs, columns=columns).select(drawn & self._joins(parts))

    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        residual, weight = residuals(self._pairs, self._design, unknowns), self._weight
        ends = [0, *(max(cut - self._first_row, 0) for cut in cuts), len(residual)]
        pull = weight * residual
        square = pull * residual

        def in_slices(first: Floats, second: Floats) -> Floats:
            return np.array([self._by_channel(first, second, slice(*e)) for e in pairwise(ends)])

        return Sums(
            weight=in_slices(weight, weight),
            pull=in_slices(pull, -pull),
            square=in_slices(square, square),
            misfit=float((residual**2).sum()),
        )

    def weigh(self, unknowns: Floats, mixture: Mixture) -> Weighed:
        pairs = self._pairs
        residual = residuals(pairs, self._design, unknowns)
        found = explain(pairs, residual, mixture)
        signal, u1, u2 = (
            (found.parts / np.array(TAIL_VARIANCES)[:, None] ** power).sum(axis=0)
            for power in range(3)
        )
        z2, scale = residual**2 / found.variance, self._given * mixture.unit / found.variance
        self._weight = weight = u1 * scale
        blur = mixture.blur[pairs.first] + mixture.blur[pairs.second]
        freedom = np.maximum(signal - u1 * blur / found.variance, 0)

        def shared(values: Floats) -> Floats:
            return self._by_channel(values, values)

        def split(values: Floats, power: int = 1) -> Floats:
            share = found.first_share
            return self._by_channel(values * share**power, values * (1 - share) ** power)

        return Weighed(
            weight=shared(weight),
            pull=self._by_channel(weight * residual, -weight * residual),
            curvature=shared((u1 - (u2 - u1**2) * z2) * scale),
            cost=shared(self._given * found.cost),
            signal=shared(signal),
            stray=shared(found.stray),
            expected_stray=shared(found.expected_stray),
            scatter=split(u1 * z2),
            freedom=split(freedom),
            leverage=split(freedom, 2),
        )

    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        terms = self._design.terms if len(vector) > self._size else ()
        entries, force = list(derivatives(self._pairs, terms)), self._weight
        if load == Load.PRODUCT:
            force = force * sum(slope * vector[unknown] for unknown, slope in entries)
        elif load == Load.RESIDUAL:
            force = force * residuals(self._pairs, self._design, vector)
        elif load == Load.SQUARE:
            force = force * residuals(self._pairs, self._design, vector) ** 2
        elif load == Load.NOISE:
            force = np.sqrt(force)
        if seed:
            force = force * random_signs(self._rows if load == Load.NOISE else self._events(), seed)
        total = np.zeros(len(vector))
        for unknown, slope in entries:
            total += _add_up(
                unknown, force * (slope**2 if load >= Load.DIAGONAL else slope), len(total)
            )
        return total

    def scatter(self, unknowns: Floats) -> Floats:
        pairs = self._pairs
        pull = self._weight * residuals(pairs, self._design, unknowns)
        event = np.unique(self._events(), return_inverse=True)[1] * self._size
        # A cell is one channel in one event.
        cells, cell = np.unique(
            np.r_[event + pairs.first, event + pairs.second], return_inverse=True
        )
        return _add_up(cells % self._size, np.bincount(cell, np.r_[pull, -pull]) ** 2, self._size)


def _add_up(rows: Array, values: Array, size: int) -> Floats:
    return np.bincount(rows, values, size).astype(np.float64, copy=False)
