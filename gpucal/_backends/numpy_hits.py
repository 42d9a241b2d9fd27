"""The reference for whole events: each primitive as plain NumPy.

A hit of weight w and leverage h counts as 2 w (1 − h) pairs, so an event of two is one pair.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gpucal._backends.base import Census, Evaluation, Histograms, Load, Residuals, Sums
from gpucal._backends.cells import ROWS_A_RUN, Binning, CellSums, Screening
from gpucal._backends.graph import link_labels
from gpucal._backends.hit_mixture import Choices, explain_hits
from gpucal._backends.mixture import BINS, SIDEBAND, TAIL_VARIANCES, Mixture, bins_of
from gpucal._backends.model import Curve, Links, hit_derivatives
from gpucal._backends.numpy_backend import NumpyBackend, add_up
from gpucal._backends.slopes import SlopeSums
from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._data.hits import PackedHits, partners_of
from gpucal._data.local_fit import LocalFit
from gpucal._data.pairs import PackedPairs


class NumpyHits(NumpyBackend):
    """What counts or draws pairs sees each hit with its partner."""

    def __init__(self, hits: PackedHits, first_row: int = 0) -> None:
        partners = partners_of(hits.starts, np.arange(len(hits)), first_row)
        super().__init__(replace(hits, second=hits.first[partners]), first_row)
        self._held, self._channel, self._places = hits, hits.first, hits.coordinates_by_hit()
        self._fit_with = partial(LocalFit, hits.starts, self._places)
        self._fit = self._plain = self._fit_with(self._given)
        self._choices: Choices | None = None

    @cached_property
    def _event_rows(self) -> Array:
        """For each hit, the first row of its event."""
        return self._first_row + self._plain.by_hit(self._held.starts[:-1])

    def _sum(self, values: Array) -> Floats:
        return add_up(self._channel, values, self._size)

    def _entries(self, size: int) -> list[tuple[Array, Floats]]:
        return list(hit_derivatives(self._held, self._design.terms if size > self._size else (), 0))

    def _late(self, vector: Floats) -> Floats:
        entries = self._entries(len(vector))
        return np.asarray(sum(slope * vector[unknown] for unknown, slope in entries))

    def _time_left(self, unknowns: Floats) -> Floats:
        return self._held.delta - self._late(unknowns)

    def census(self) -> Census:
        pairs = round(float(self._plain.freedom.sum()))
        return Census(pairs, None, len(self._held), len(self._plain.sizes))

    def hits(self, most: int | None = None) -> Floats:
        return self._sum(np.ones(len(self._held))).clip(0, most)

    def labels(self, least_weight: float = 0.0) -> Array:
        rows = np.flatnonzero(self._weight >= least_weight)
        channel, is_linked = self._channel[rows], np.diff(self._event_rows[rows]) == 0
        return link_labels(self._size, channel[:-1][is_linked], channel[1:][is_linked])

    def links(self, most: int | None = None) -> Links | None:
        links = super().links(most)
        return links and links.between_channels()

    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        rows = np.flatnonzero(self._is_drawn(2 * chance, parts))
        return self._held.sample_at(rows, self._first_row)

    def _table(
        self, unknowns: Floats, nodes: Array, bins: Array, count: int, screening: Screening
    ) -> Floats:
        """Σ of weight, its square, pull, its square and w r², by bin and node."""
        weight, left = self._weight, self._fit.freedom
        residual = self._fit.residuals(self._time_left(unknowns))
        if np.isfinite(cap := screening.cap):
            weight, residual = self._given, residual.clip(-cap * left, cap * left)
        weight = 2 * weight * (self._event_rows // ROWS_A_RUN % screening.stride == 0)
        held, pull, columns = weight * left, weight * residual, int(nodes.max()) + 1
        cells = bins * columns + nodes[self._channel]
        sums = held, held**2, pull, pull**2, 2 * pull * residual
        return np.reshape([add_up(cells, v, count * columns) for v in sums], (5, count, columns))

    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        slices = np.searchsorted(cuts, self._event_rows, side="right")
        table = self._table(unknowns, np.arange(self._size), slices, len(cuts) + 1, Screening())
        misfit = 2 * float((self._fit.residuals(self._time_left(unknowns)) ** 2).sum())
        return Sums([*table[0]], [*table[2]], table[4].sum(axis=0), misfit)

    def sums_by(self, unknowns: Floats, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        bins = atoms.at(self._held.columns["by"].astype(np.float64)).astype(np.intp) // stride
        count = int(atoms.values[-1]) // stride + 1
        return self._table(unknowns, nodes, bins, count, Screening())[0::2]

    def cell_sums(self, unknowns: Floats, binning: Binning, screening: Screening) -> CellSums:
        bins = binning.bins_of(self._pairs, self._event_rows)[0]
        table = self._table(unknowns, binning.nodes, bins, binning.bins, screening)
        return CellSums(*table[:4].reshape(4, -1))

    def residuals(self, unknowns: Floats) -> Residuals:
        residual = self._fit.residuals(self._time_left(unknowns))
        pull = 2 * self._weight * residual
        return Residuals(self._spread(pull, len(unknowns)), float((pull * residual).sum()))

    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        fit, force = self._fit, 2 * self._weight
        signs = random_signs(self._rows if load == Load.NOISE else self._event_rows, seed)
        signs = signs if seed else np.ones(len(force))
        if load == Load.NOISE:
            return self._spread(force * fit.residuals(signs / np.sqrt(force + 1e-100)), len(vector))
        if load == Load.DIAGONAL:
            return self._spread(force * signs * fit.freedom, len(vector), 2)
        values = self._late(vector) if load == Load.PRODUCT else self._time_left(vector)
        return self._spread(force * signs * fit.residuals(values), len(vector))

    def scatter(self, unknowns: Floats) -> Floats:
        return self._sum((2 * self._weight * self._fit.residuals(self._time_left(unknowns))) ** 2)

    def evaluate(self, unknowns: Floats, mixture: Mixture, newton: float = 0.0) -> Evaluation:
        hits, time, count = self._held, self._time_left(unknowns), self._plain.freedom
        found = explain_hits(
            hits, self._fit_with, time / mixture.width, unknowns, mixture, self._choices
        )
        self._choices = found.choices
        signal, u1, u2 = (
            (found.parts / np.array(TAIL_VARIANCES)[:, None] ** power).sum(axis=0)
            for power in range(3)
        )
        share, z2, expected = found.share, found.squared_pull, found.expected_stray
        weight, softening = (
            v * found.nearness / (2 * found.variance) for v in (u1, (u2 - u1**2) * z2)
        )
        weighted = self._fit_with(weight)
        self._weight = np.maximum(weight - newton * softening, 0)
        self._fit = self._fit_with(self._weight) if newton else weighted
        signal, stray = signal * found.is_tested, np.where(found.is_tested, found.stray, expected)
        fitted = mixture.offset_variance[self._channel] / mixture.unit * share / found.variance
        freedom = np.maximum(signal - u1 * fitted, 0)

        histograms = np.zeros((len(Histograms._fields), BINS))
        if not newton:
            by_pull, by_raw = bins_of(np.sqrt(z2)), found.choices.background_bin
            far, outlying = np.abs(found.distance) / SIDEBAND, found.stray + found.parts[-1]
            by_pulls = found.is_tested, signal, signal * z2, freedom
            histograms[:8] = [
                *(add_up(by_pull, count * v, BINS) for v in by_pulls),
                *(add_up(by_raw, count * v, BINS) for v in (1, far > 0.5, outlying * (far > 1))),
                add_up(bins_of(found.centre), count * expected, BINS),
            ]
        if not newton and mixture.by_charge:
            bins = mixture.by_charge.bins_of(hits.columns["q1"])
            histograms[8:] = [add_up(bins, share * v, BINS) for v in (u1 * z2, freedom)]
        return Evaluation(
            weight=self._sum(2 * share * weight),
            pull=self._spread(2 * weight * weighted.residuals(time), len(unknowns)),
            curvature=self._sum(2 * share * (weight - softening)),
            signal=self._sum(2 * count * signal),
            stray=self._sum(2 * count * stray),
            expected_stray=self._sum(2 * count * expected),
            scatter=self._sum(share * u1 * z2),
            freedom=self._sum(share * freedom),
            cost=float((count * found.cost).sum()),
            histograms=Histograms(*histograms),
        )

    def slope_corrections(self, unknowns: Floats, rows: Array, partners: Array) -> Floats:
        corrections, rows = np.zeros(len(rows)), rows - self._first_row
        here = (rows >= 0) & (rows < len(self._held))
        one, two = rows[here], partners[here] - self._first_row
        time = self._time_left(unknowns)
        residual, weight = self._fit.residuals(time), self._weight[[one, two]].min(axis=0)
        left = np.maximum(1 - weight * self._fit.variance_between(one, two) / 2, 0.01)
        corrections[here] = (residual[one] - residual[two]) / np.sqrt(left) - time[one] + time[two]
        return corrections

    def slope_sums(self, unknowns: Floats, most_variance: Floats) -> SlopeSums:
        fit, first = self._fit, self._channel[self._held.starts[:-1]]
        is_measured = (fit.slope_variances < most_variance[:, None]).all(axis=0)
        slopes = fit.slopes(self._time_left(unknowns)) * is_measured
        centred = map(LocalFit(self._held.starts, (), self._weight).residuals, self._places)
        return SlopeSums(
            places=np.array([self._sum(place) for place in self._places]),
            extents=np.array([self._sum(self._weight * place**2) for place in centred]),
            slopes=np.array([add_up(first, slope, self._size) for slope in slopes]),
            squares=np.array([add_up(first, slope**2, self._size) for slope in slopes]),
            events=add_up(first, np.asarray(is_measured), self._size),
        )
