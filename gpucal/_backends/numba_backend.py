"""The tuned CPU back end. Each thread sums its share of the pairs into a vector of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpucal._backends import numba_loops as loops
from gpucal._backends.base import (
    HISTOGRAM_BINS,
    PROFILE_BINS,
    Edges,
    Spread,
    Sums,
    Totals,
    WeightCurve,
)
from gpucal._backends.graph import merge_edges
from gpucal._backends.resident import Design, ResidentBackend, Signs
from gpucal._base.threads import in_threads, split_rows
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs

# Repeated channel pairs are merged if the table stays in the cache and the pairs shrink this much.
_MERGE_SLOTS = 1 << 18
_MERGE_GAIN = 8
_BIRTHDAYS = 4096
# Probing a sample takes about as many passes as it saves, so it must be this much smaller.
_THINNING_GAIN = 6


class NumbaBackend(ResidentBackend):
    name = "numba"

    def __init__(self, pairs: PackedPairs, first_row: int = 0) -> None:
        super().__init__(pairs, first_row)
        # Kept between passes, since fresh pages cost a fifth of a pass.
        self._states: dict[tuple[int, int], Floats] = {}
        threads = len(split_rows(len(pairs)))
        self.device = f"CPU, {threads} thread{'s' * (threads > 1)}"

    @cached_property
    def _merged(self) -> Edges | None:
        """The distinct channel pairs of each thread's share, if they are few."""
        design = self._design
        # Repeats among a few rows estimate the number of channel pairs, as birthdays do.
        rows = np.random.default_rng(0).integers(len(design.first), size=_BIRTHDAYS)
        keys = np.sort(design.first[rows].astype(np.int64) << 32 | design.second[rows])
        if np.count_nonzero(keys[1:] == keys[:-1]) < _BIRTHDAYS**2 / (4 * _MERGE_SLOTS):
            return None

        def merge(rows: slice) -> Edges | None:
            count = rows.stop - rows.start
            most = min(2 * count // _MERGE_GAIN, 2 * design.channels**2, _MERGE_SLOTS)
            keys = np.zeros(1 << max(most.bit_length() - 1, 1), np.uint64)
            sums = np.zeros(len(keys))
            if not loops.merge(*_cut(rows, design.first, design.second, design.weight), keys, sums):
                return None
            filled = np.flatnonzero(keys)
            lower, upper = keys[filled] >> 32, keys[filled] & 0xFFFFFFFF
            dtype = design.first.dtype
            return Edges(lower.astype(dtype), upper.astype(dtype), sums[filled])

        parts = in_threads(merge, split_rows(len(design.first)))
        if any(part is None for part in parts):
            return None
        return Edges(*map(np.concatenate, zip(*parts, strict=True)))

    def _weights_changed(self) -> None:
        if vars(self).get("_merged") is not None:
            del self._merged

    def scale_weights(self, factors: Edges) -> None:
        super().scale_weights(factors)
        self._weights_changed()

    def _link(self, first: Array, second: Array, use: Array | None) -> Array:
        if use is None and self._merged is not None:
            first, second, _ = self._merged
        labels = np.arange(len(self.channels), dtype=np.int32)
        loops.link(first, second, use, labels)
        return labels

    def edges(self) -> Edges:
        if self._merged is None:
            return super().edges()
        return merge_edges(len(self.channels), [self._merged])

    def thinned(self, pairs: int) -> NumbaBackend | None:
        stride = len(self._pairs) // pairs
        if stride < _THINNING_GAIN or self._merged is not None:
            return None

        def thin(column: Array) -> Array:
            out = np.empty(pairs, column.dtype)
            loops.thin(column, out)
            return out

        design = self._design
        columns = {} if design.weight is None else {"weight": thin(design.weight)}
        first, second = thin(design.first), thin(design.second)
        sample = NumbaBackend(
            replace(self._pairs, first=first, second=second, delta=np.zeros(pairs), columns=columns)
        )
        sample._merged = None
        return sample

    def _state(self, rows: slice, vector: Floats, sums: int) -> Floats:
        """A thread's row for each channel, of its value and zeroed sums, within one cache line."""
        key, size = (rows.start, sums), len(vector) * (1 + sums)
        if key not in self._states:
            memory = np.empty(size + 8)
            self._states[key] = memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(-1, 1 + sums)
        state = self._states[key]
        state.fill(0)
        state[:, 0] = vector
        return state

    def _laplacian(self, design: Design, vector: Floats) -> Floats:
        edges = self._merged or Edges(design.first, design.second, design.weight)

        def accumulate(rows: slice) -> Floats:
            state = self._state(rows, vector, sums=1)
            loops.laplacian(*_cut(rows, *edges), state)
            return state[:, 1]

        return _summed(accumulate, len(edges.first))

    def totals(self) -> Totals:
        design = self._design

        def accumulate(rows: slice) -> Totals:
            state = self._state(rows, np.zeros(design.channels), sums=1)
            pairs = _cut(rows, design.first, design.second, self._value, design.weight)
            moments = np.array(loops.totals(*pairs, state))
            return Totals(state[:, 0], state[:, 1], moments)

        parts = in_threads(accumulate, split_rows(len(design.first)))
        return Totals(*map(_total, zip(*parts, strict=True)))

    def spread(self, offsets: Floats) -> Spread:
        state, histogram, moments = self._swept(offsets, None, whole=None)
        return Spread(state[:, 1], histogram, moments)

    def _sweep(self, design: Design, offsets: Floats, curve: WeightCurve | None) -> Sums:
        state, histogram, moments = self._swept(offsets, curve, whole=True)
        if curve is not None:
            self._weights_changed()
        square, pull, weight = state.T[1:].copy()
        return Sums(weight, pull, square, histogram, moments)

    def _swept(self, offsets: Floats, curve: WeightCurve | None, whole: bool | None) -> list[Array]:
        design, (table, step) = self._design, curve or (None, 1.0)

        def accumulate(rows: slice) -> tuple[Array, ...]:
            state = self._state(rows, offsets, sums=3 if whole else 1)
            histogram, batch = np.zeros(HISTOGRAM_BINS, np.int64), np.empty(256)
            pairs = _cut(rows, design.first, design.second, self._value, self._given, design.weight)
            moments = loops.sweep(*pairs, table, step, state, histogram, batch, whole)
            return state, histogram, np.array(moments)

        parts = in_threads(accumulate, split_rows(len(design.first)))
        return [_total(field) for field in zip(*parts, strict=True)]

    def _residual(self, design: Design, vector: Floats, base: Array | None, out: Array) -> None:
        pairs = design.first, design.second, design.place1, design.place2, design.distance
        layout = design.point, design.curve_start, design.channels
        vector = vector.copy()
        in_threads(
            lambda rows: loops.residual(*_cut(rows, *pairs, base, out), *layout, vector),
            split_rows(len(out)),
        )

    def _project(
        self, design: Design, load: Array | None, signs: Signs, size: int, squared: bool = False
    ) -> Floats:
        *pairs, point, curve_start, channels = design

        def accumulate(rows: slice) -> Floats:
            out = np.zeros(size)
            loops.project(
                *_cut(rows, *pairs, load, signs.events),
                *(point, curve_start, channels),
                *(np.uint64(signs.seed), signs.first_row + rows.start, squared, out),
            )
            return out

        return _summed(accumulate, len(design.first))

    def _profile(self, offsets: Floats, slots: Array, low: Floats, width: Floats) -> Array:
        def accumulate(rows: slice) -> Array:
            counts = np.zeros((len(low), PROFILE_BINS), np.int64)
            pairs = _cut(rows, self._design.first, self._design.second, self._value)
            loops.profile(*pairs, offsets.copy(), slots, low, width, counts)
            return counts

        return _summed(accumulate, len(self._value))


def _cut(rows: slice, *columns: Array | None) -> Any:
    return [None if column is None else column[rows] for column in columns]


def _total(parts: Sequence[Array]) -> Array:
    """Always a new array, since the parts may be buffers that are used again."""
    total = parts[0].copy()
    for part in parts[1:]:
        total += part
    return total


def _summed(accumulate: Callable[[slice], Array], pairs: int) -> Array:
    return _total(in_threads(accumulate, split_rows(pairs)))
