"""What the NumPy, Numba and CuPy back ends share: all but five loops over the pairs."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from gpucal._backends.base import Backend, Census, Edges, Sums, Terms, WeightCurve
from gpucal._backends.events import event_cells, event_keys
from gpucal._backends.graph import clock_tick, link_labels, merge_edges
from gpucal._base.threads import blocks
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs

# An array in a back end's own memory.
Resident = Any

_BLOCK = 1 << 20
# Tallied values keep 11 bits of mantissa: integers up to 4096 are exact.
_TALLY_SHIFT = 12


class Design(NamedTuple):
    """J and W. The fields of terms that are not fitted are None."""

    first: Resident
    second: Resident
    weight: Resident = None
    # Each hit's place on the walk curve, counted in knots.
    place1: Resident = None
    place2: Resident = None
    distance: Resident = None
    # The unknowns whose walk curve the channels' scales multiply. J treats that curve as given:
    # otherwise a steeper curve would win merely by making the scales cheaper under their prior.
    point: Resident = None
    # Where the walk curve starts in a vector of unknowns.
    curve_start: int = 0
    channels: int = 0


class Signs(NamedTuple):
    """Random signs from a hash of the seed and each pair's event, or else its row."""

    seed: int = 0  # zero for no signs
    events: Resident = None
    first_row: int = 0


class ResidentBackend(Backend):
    """A back end whose pairs are arrays in this process or on its device."""

    def __init__(self, pairs: PackedPairs, first_row: int = 0) -> None:
        self.channels = pairs.channels
        self._pairs, self._first_row = pairs, first_row
        self._events = pairs.columns.get("event")
        self._event_keys: Resident = None
        self._delta = self._value = self._upload(pairs.delta)
        self._scratch: Resident = None
        self._design = Design(
            self._upload(pairs.first), self._upload(pairs.second), channels=len(self.channels)
        )
        self._set_given_weights(pairs.columns.get("weight"))

    def _upload(self, array: Array) -> Resident:
        return np.ascontiguousarray(array)

    def _download(self, array: Resident) -> Array:
        return np.asarray(array)

    def _empty(self, size: int, dtype: type[np.generic]) -> Resident:
        return np.empty(size, dtype)

    @abstractmethod
    def _laplacian(self, design: Design, vector: Floats) -> Floats:
        """JᵀWJ · vector for offsets alone: the pass that a solve repeats."""

    @abstractmethod
    def _sweep(self, design: Design, offsets: Floats, curve: WeightCurve | None) -> Sums:
        """With a curve, first set ``design.weight`` to it times the given weights."""

    @abstractmethod
    def _residual(self, design: Design, vector: Floats, base: Resident, out: Resident) -> None:
        """out = base − J · vector, or J · vector where there is no base."""

    @abstractmethod
    def _project(
        self, design: Design, load: Resident, signs: Signs, size: int, squared: bool = False
    ) -> Floats:
        """Jᵀ · signs · W · load, where no load is 1/√W; or the same sum of squares."""

    @abstractmethod
    def _profile(self, offsets: Floats, slots: Array, low: Floats, width: Floats) -> Array:
        """``slots`` has each channel's row in the result, or −1."""

    def _set_given_weights(self, weights: Array | None) -> None:
        self._host_weight = None if weights is None else weights.astype(np.float32, copy=False)
        self._given = None if self._host_weight is None else self._upload(self._host_weight)
        self._design = self._design._replace(weight=self._given)

    def _design_for(self, size: int) -> Design:
        design = self._design
        if size > design.channels:
            return design
        return Design(design.first, design.second, design.weight, channels=design.channels)

    def _pair_scratch(self) -> Resident:
        if self._scratch is None:
            self._scratch = self._empty(len(self._pairs), np.float64)
        return self._scratch

    def _residuals(self, vector: Floats, base: Resident) -> Resident:
        self._residual(self._design_for(len(vector)), vector, base, self._pair_scratch())
        return self._scratch

    def _weights(self) -> Array | None:
        if self._design.weight is self._given:
            return self._host_weight
        return self._download(self._design.weight)

    def census(self) -> Census:
        events = self._events
        # Counting changes is cheap, and exact when an event's pairs are adjacent.
        runs = None if events is None else 1 + int(np.count_nonzero(events[1:] != events[:-1]))
        if events is not None and len(np.unique(events[:: 1 + len(events) // 10_000])) < 1000:
            runs = len(np.unique(events))
        weight = self._host_weight
        lightest = None if weight is None else float(weight.min(initial=np.inf))
        return Census(len(self._pairs), runs, lightest)

    def counts(self) -> Array:
        design = Design(self._design.first, self._design.second, channels=len(self.channels))
        return self._project(design, None, Signs(), len(self.channels), True).astype(np.int64)

    def labels(self, accepted_only: bool = False) -> Array:
        use = None
        if accepted_only and (weights := self._weights()) is not None:
            use = weights > 0.1 * (1 if self._host_weight is None else self._host_weight)
        return self._link(self._pairs.first, self._pairs.second, use)

    def _link(self, first: Array, second: Array, use: Array | None) -> Array:
        return link_labels(len(self.channels), first, second, use)

    def edges(self) -> Edges:
        links = Edges(self._pairs.first, self._pairs.second, self._weights())
        return merge_edges(len(self.channels), [links])

    def tick(self) -> float:
        return clock_tick(self._pairs)

    def _distances(self) -> Floats:
        return np.subtract(self._pairs.columns["d1"], self._pairs.columns["d2"], dtype=np.float64)

    def tally(self, column: str) -> tuple[Floats, Array]:
        columns = self._pairs.columns
        counts = np.zeros(1 << (32 - _TALLY_SHIFT), np.int64)
        for values in (columns["q1"], columns["q2"]) if column == "charge" else [self._distances()]:
            for rows in blocks(slice(0, len(values)), 4 * _BLOCK):
                bits = values[rows].astype(np.float32).view(np.uint32)
                counts += np.bincount(bits >> _TALLY_SHIFT, minlength=len(counts))
        seen = np.flatnonzero(counts).astype(np.uint32)
        return (seen << _TALLY_SHIFT).view(np.float32).astype(np.float64), counts[seen]

    def scale_weights(self, factors: Edges) -> None:
        from scipy.sparse import csr_array

        size, (first, second) = len(self.channels), (self._pairs.first, self._pairs.second)
        table = csr_array((factors.weight, (factors.first, factors.second)), (size, size))
        given = self._host_weight
        weights = np.ones(len(first), np.float32) if given is None else given.copy()
        for rows in blocks(slice(0, len(first)), _BLOCK):
            a, b = first[rows].astype(np.int32), second[rows].astype(np.int32)
            found = table[np.minimum(a, b), np.maximum(a, b)]
            weights[rows] *= np.where(found > 0, found, 1)
        self._set_given_weights(weights)

    def ignore_events(self) -> None:
        self._events = self._event_keys = None

    def set_terms(self, terms: Terms) -> None:
        def places(charges: Array) -> Resident:
            knots = np.arange(len(terms.knots))
            # Just short of the last knot, so that there is always a next one.
            end = np.nextafter(np.float32(knots[-1]), np.float32(0))
            found = np.interp(charges.astype(np.float64), terms.knots, knots)
            return self._upload(np.minimum(found.astype(np.float32), end))

        self._terms, columns = terms, self._pairs.columns
        self._value = self._empty(len(self._pairs), np.float64)
        self._design = self._design._replace(curve_start=terms.curve.start)
        if len(terms.knots):
            self._design = self._design._replace(
                place1=places(columns["q1"]), place2=places(columns["q2"])
            )
        if terms.distance_unit:
            # The fitted travel time replaces whatever s12 was.
            self._delta = self._upload(self._pairs.delta + columns["s12"])
            distance = self._upload((self._distances() / terms.distance_unit).astype(np.float32))
            self._design = self._design._replace(distance=distance)
        self.subtract_terms(np.zeros(terms.size))

    def subtract_terms(self, unknowns: Floats) -> None:
        if self._terms.per_channel:
            self._design = self._design._replace(point=self._upload(unknowns.copy()))
        terms = unknowns * (np.arange(len(unknowns)) >= len(self.channels))
        self._residual(self._design, terms, self._delta, self._value)

    def sweep(self, offsets: Floats, curve: WeightCurve | None = None) -> Sums:
        if curve is not None and self._design.weight is self._given:
            self._design = self._design._replace(weight=self._empty(len(self._pairs), np.float32))
        return self._sweep(self._design, offsets, curve)

    def product(self, vector: Floats) -> Floats:
        if len(vector) == len(self.channels):
            return self._laplacian(self._design, vector)
        return self.pulls(vector, measured=False)

    def pulls(self, vector: Floats, measured: bool, seed: int = 0) -> Floats:
        if seed and self._events is not None and self._event_keys is None:
            self._event_keys = self._upload(event_keys(self._events))
        residuals = self._residuals(vector, self._value if measured else None)
        signs = Signs(seed, self._event_keys, self._first_row)
        return self._project(self._design_for(len(vector)), residuals, signs, len(vector))

    def noise(self, size: int, seed: int) -> Floats:
        return self._project(self._design_for(size), None, Signs(seed, None, self._first_row), size)

    def diagonal(self) -> Floats:
        return self._project(self._design, None, Signs(), self._terms.size, squared=True)

    def scatter(self, offsets: Floats) -> Floats:
        size, residuals = len(offsets), self._residuals(offsets, self._value)
        if self._events is None:
            return self._project(self._design_for(size), residuals, Signs(), size, squared=True)
        # Sum each cell's pull, then each channel's squares.
        first, second, owners = event_cells(self._pairs, event_keys(self._events))
        cells = Design(
            self._upload(first), self._upload(second), self._design.weight, channels=len(owners)
        )
        pulls = self._upload(self._project(cells, residuals, Signs(), len(owners)))
        owner = self._upload(owners)
        return self._project(Design(owner, owner, channels=size), pulls, Signs(), size, True) / 2

    def profile(self, offsets: Floats, rows: Array, low: Floats, width: Floats) -> Array:
        slots = np.full(len(self.channels), -1, np.int32)
        slots[rows] = np.arange(len(rows))
        return self._profile(offsets, slots, low, width)
