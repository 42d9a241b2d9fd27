"""The reference back end: each primitive as plain NumPy, sharing no code with ``kernels/``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gpucal._backends.base import Backend, Census, Evaluation, Histograms, Load, Residuals, Sums
from gpucal._backends.cells import ROWS_A_RUN, Binning, CellSums, Screening
from gpucal._backends.events import event_keys
from gpucal._backends.graph import link_labels, merge_links
from gpucal._backends.mixture import BINS, SIDEBAND, TAIL_VARIANCES, Mixture, bins_of, explain
from gpucal._backends.model import (
    Curve,
    Design,
    Links,
    derivatives,
    link_keys,
    residuals,
)
from gpucal._base.hashing import lots, mixed, random_signs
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
        if self._design.by_hits:
            hit = self._hits()[1]
            given = given * 4 / (2 + np.bincount(hit)[hit].reshape(2, -1).sum(axis=0))
        return given.astype(np.float64, copy=False)

    @property
    def _is_weighted(self) -> bool:
        design = self._design
        return "weight" in self._pairs.columns or design.factors is not None or design.by_hits

    @property
    def _rows(self) -> Array:
        return self._first_row + np.arange(len(self._pairs))

    @property
    def _has_events(self) -> bool:
        return "event" in self._pairs.columns and not self._design.event_rows

    def _events(self) -> Array:
        if self._has_events:
            return event_keys(self._pairs.columns["event"])
        return self._rows // (self._design.event_rows or 1)

    def _hits(self) -> tuple[Array, Array]:
        """Each hit's channel, and the hit of each pair's first and then of its second channel."""
        event = np.unique(self._events(), return_inverse=True)[1] * self._size
        keys = np.r_[event + self._pairs.first, event + self._pairs.second]
        hits, hit = np.unique(keys, return_inverse=True)
        return hits % self._size, hit

    def _by_channel(self, first: Array, second: Array, rows: slice = slice(None)) -> Floats:
        """The sums of one value for each pair's first hit and another for its second."""
        ends = (self._pairs.first, first), (self._pairs.second, second)
        return np.add(*(add_up(end[rows], values[rows], self._size) for end, values in ends))

    def _joins(self, parts: Array | None) -> Array:
        if parts is None:
            return np.ones(len(self._pairs), bool)
        return np.asarray(parts[self._pairs.first] != parts[self._pairs.second])

    def census(self) -> Census:
        lightest = float(self._given.min()) if self._is_weighted else None
        return Census(len(self._pairs), lightest, len(self._pairs))

    def configure(self, design: Design) -> None:
        before, self._design = self._design, design
        if design.factors is not before.factors or design.by_hits != before.by_hits:
            self._given = self._weight = self._given_weights()

    def counts(self, parts: Array | None = None) -> Array:
        joins = self._joins(parts)
        return self._by_channel(joins, joins).astype(np.int64)

    def hits(self, most: int | None = None) -> Floats:
        return np.bincount(self._hits()[0], minlength=self._size).astype(float).clip(0, most)

    def given_weights(self, rows: Array) -> Floats:
        rows = rows - self._first_row
        return np.asarray(
            self._given.take(rows, mode="clip") * (rows >= 0) * (rows < len(self._given))
        )

    def labels(self, least_weight: float = 0.0) -> Array:
        rows = self._weight >= least_weight if least_weight else slice(None)
        return link_labels(self._size, self._pairs.first[rows], self._pairs.second[rows])

    def links(self, most: int | None = None) -> Links | None:
        links = merge_links(self._size, [(self._pairs.first, self._pairs.second, self._weight)])
        return links if most is None or len(links.first) <= most else None

    def _is_drawn(self, chance: Floats, parts: Array | None) -> Array:
        pairs, keys = self._pairs, self._rows
        if self._has_events:
            keys = mixed(self._events(), 0) + link_keys(pairs.first, pairs.second).view(np.uint64)
            keys = mixed(keys, 0) + np.abs(pairs.delta).astype(np.float32).view(np.uint32)
        drawn = lots(keys) < np.maximum(chance[pairs.first], chance[pairs.second])
        return np.asarray(drawn & self._joins(parts))

    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        columns = {"row": self._rows} | ({"weight": self._given} if self._is_weighted else {})
        pairs = replace(self._pairs, columns=self._pairs.columns | columns)
        return pairs.select(self._is_drawn(chance, parts))

    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        residual, weight = residuals(self._pairs, self._design, unknowns), self._weight
        ends = [0, *(max(cut - self._first_row, 0) for cut in cuts), len(residual)]
        pull = weight * residual
        square = pull * residual

        def in_slices(first: Floats, second: Floats) -> list[Floats]:
            return [self._by_channel(first, second, slice(*e)) for e in pairwise(ends)]

        return Sums(
            weights=in_slices(weight, weight),
            pulls=in_slices(pull, -pull),
            square=self._by_channel(square, square),
            misfit=float((residual**2).sum()),
        )

    def sums_by(self, unknowns: Floats, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        pairs, shape = self._pairs, (int(atoms.values[-1]) // stride + 1, int(nodes.max()) + 1)
        residual, weight = residuals(pairs, self._design, unknowns), self._weight
        row = atoms.at(pairs.columns["by"].astype(np.float64)).astype(np.intp) // stride
        keys = np.tile(row * shape[1], 2) + nodes[np.r_[pairs.first, pairs.second]]
        signed = np.r_[residual, -residual]
        sums = (add_up(keys, np.tile(weight, 2) * signed**n, shape[0] * shape[1]) for n in range(3))
        return np.reshape([*sums], (3, *shape))

    def cell_sums(self, unknowns: Floats, binning: Binning, screening: Screening) -> CellSums:
        pairs, (bins, nodes), cap = self._pairs, binning.shape, screening.cap
        weight = self._given if np.isfinite(cap) else self._weight
        weight = weight * (self._rows // ROWS_A_RUN % screening.stride == 0)
        pull = weight * residuals(pairs, self._design, unknowns).clip(-cap, cap)
        cells = binning.bins_of(pairs, self._rows).ravel() * nodes
        cells += binning.nodes[np.r_[pairs.first, pairs.second]]
        weight, pull = np.r_[weight, weight], np.r_[pull, -pull]
        return CellSums(
            *(add_up(cells, v, bins * nodes) for v in (weight, weight**2, pull, pull**2))
        )

    def residuals(self, unknowns: Floats) -> Residuals:
        residual = residuals(self._pairs, self._design, unknowns)
        pull = self._weight * residual
        return Residuals(self._spread(pull, len(unknowns)), float((pull * residual).sum()))

    def evaluate(self, unknowns: Floats, mixture: Mixture, newton: float = 0.0) -> Evaluation:
        pairs, given = self._pairs, self._given
        residual = residuals(pairs, self._design, unknowns)
        found = explain(pairs, residual, mixture)
        signal, u1, u2 = (
            given * (found.parts / np.array(TAIL_VARIANCES)[:, None] ** power).sum(axis=0)
            for power in range(3)
        )
        z2, scale = residual**2 / found.variance, mixture.unit / found.variance
        weight, curvature = u1 * scale, (u1 - (u2 - u1**2 / given) * z2) * scale
        self._weight = weight + newton * (curvature - weight)
        fitted = mixture.offset_variance[pairs.first] + mixture.offset_variance[pairs.second]
        freedom = np.maximum(signal - u1 * fitted / found.variance, 0)
        stray, expected = given * found.stray, given * found.expected_stray
        shares = found.first_share, 1 - found.first_share

        histograms = np.zeros((len(Histograms._fields), BINS))
        if not newton:
            raw, distance = mixture.differences(pairs), residual / mixture.width
            outlying = stray + given * found.parts[-1]
            by_pull, by_raw = bins_of(np.sqrt(z2)), bins_of(raw)
            histograms[:8] = [
                *(add_up(by_pull, v, BINS) for v in (given, signal, signal * z2, freedom)),
                add_up(by_raw, given, BINS),
                add_up(by_raw, given * (np.abs(distance) > SIDEBAND / 2), BINS),
                add_up(by_raw, outlying * (np.abs(distance) > SIDEBAND), BINS),
                add_up(bins_of(raw - distance), expected, BINS),
            ]
        if not newton and mixture.by_charge:
            for name, share in zip(("q1", "q2"), shares, strict=True):
                bins = mixture.by_charge.bins_of(pairs.columns[name])
                histograms[8:] += [add_up(bins, share * v, BINS) for v in (u1 * z2, freedom)]
        return Evaluation(
            weight=self._by_channel(weight, weight),
            pull=self._spread(weight * residual, len(unknowns)),
            curvature=self._by_channel(curvature, curvature),
            signal=self._by_channel(signal, signal),
            stray=self._by_channel(stray, stray),
            expected_stray=self._by_channel(expected, expected),
            scatter=self._by_channel(shares[0] * u1 * z2, shares[1] * u1 * z2),
            freedom=self._by_channel(shares[0] * freedom, shares[1] * freedom),
            cost=float((given * found.cost).sum()),
            histograms=Histograms(*histograms),
        )

    def _entries(self, size: int) -> list[tuple[Array, Floats]]:
        return list(derivatives(self._pairs, self._design.terms if size > self._size else ()))

    def _spread(self, force: Floats, size: int, power: int = 1) -> Floats:
        """Jᵀ force, with each entry of J to this power."""
        total = np.zeros(size)
        for unknown, slope in self._entries(size):
            total += add_up(unknown, force * (slope if power == 1 else slope**power), size)
        return total

    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        force = self._weight
        if load == Load.PRODUCT:
            force = force * sum(
                slope * vector[unknown] for unknown, slope in self._entries(len(vector))
            )
        elif load == Load.RESIDUAL:
            force = force * residuals(self._pairs, self._design, vector)
        elif load == Load.NOISE:
            force = np.sqrt(force) * np.where(self._pairs.first < self._pairs.second, 1, -1)
        if seed:
            force = force * random_signs(self._rows if load == Load.NOISE else self._events(), seed)
        return self._spread(force, len(vector), 2 if load == Load.DIAGONAL else 1)

    def scatter(self, unknowns: Floats) -> Floats:
        pull = self._weight * residuals(self._pairs, self._design, unknowns)
        channel, hit = self._hits()
        return add_up(channel, np.bincount(hit, np.r_[pull, -pull]) ** 2, self._size)


def add_up(rows: Array, values: Array, size: int) -> Floats:
    return np.bincount(rows, values, size).astype(np.float64, copy=False)
