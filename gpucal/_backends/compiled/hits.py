"""Each primitive over whole events, as launches of the loops in ``kernels/hits.h``."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpucal._backends.base import Backend, Census, Sums, Totals
from gpucal._backends.cells import Binning, CellSums, Screening
from gpucal._backends.compiled import graph
from gpucal._backends.compiled.backend import CompiledBackend
from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Curve, Links
from gpucal._backends.slopes import SlopeSums
from gpucal._base.types import Array, Floats
from gpucal._data.hits import PackedHits
from gpucal._data.local_fit import MOST_SLOPES
from gpucal._data.pairs import PackedPairs
from gpucal._machines.machine import Machine, Record, Resident
from gpucal._machines.tables import SumTable
from gpucal._machines.vectors import Vector, summed, totals

# Of ``HitSums``: weight, its square, pull, its square, and w r².
_SUMS = 5


class HeldHits(HeldPairs):
    """``second`` is the channel of each hit's partner."""

    def __init__(self, machine: Machine, hits: PackedHits, first_row: int) -> None:
        super().__init__(machine, hits)
        axes = [self._axis(hits, number) for number in range(len(hits.coordinates))]
        self.grouping = machine.record(
            "Grouping",
            events=len(hits.starts) - 1,
            starts=machine.put(hits.starts),
            first_row=first_row,
            slopes=len(axes),
            **dict(zip("xyz", axes * MOST_SLOPES, strict=False)),
        )
        self.second = machine.empty(self.rows, self.first.dtype)
        machine.run("Partners", self.rows, pairs=self.record(), grouping=self.grouping)

    def _axis(self, hits: PackedHits, number: int) -> Record:
        along = hits.coordinates[number]
        values = along.values if along.channels is None else along.of_channels(hits.channels)
        held, by_channel = self.machine.put(values), along.channels is not None
        return self.machine.record("Axis", size=len(values), values=held, by_channel=by_channel)

    def on_curve(self, use: Hashable, curve: Curve, column: str | None = None) -> Resident:
        return super().on_curve(use, curve, "q1" if column == "q2" else column)


class CompiledHits(CompiledBackend):
    """What counts or draws pairs sees each hit with its partner."""

    _pairs: HeldHits

    def __init__(self, machine: Machine, hits: PackedHits, first_row: int = 0) -> None:
        self._held = hits
        super().__init__(machine, hits, first_row)
        self._may_merge = self._may_round = False
        self._undamped: Resident | None = None
        self._choices: Resident | None = None

    def _hold(self, pairs: PackedPairs) -> HeldHits:
        return HeldHits(self._machine, self._held, self._first_row)

    def _linear_pass(self, loop: str, arguments: Record) -> tuple[str, Record]:
        loop = f"Hit{loop}"
        return loop, self._machine.record(loop, of=arguments, grouping=self._pairs.grouping)

    def _at(self, unknowns: Vector, weight: Resident | None) -> Record:
        held = self.vector(unknowns)
        model, grouping = self._model_at(held, weight), self._pairs.grouping
        return self._machine.record("Fitted", model=model, grouping=grouping, offsets=held)

    def _sums(
        self,
        at: Record,
        nodes: Array,
        bins: int = 1,
        screening: Screening | None = None,
        **binning: Any,
    ) -> tuple[list[Vector], float]:
        """Each of the sums as a flat table of bins by nodes, and the misfit."""
        machine, (cap, stride) = self._machine, screening or Screening()
        if nodes.min() < 0:
            raise ValueError("nodes cannot be negative")
        cells, misfit = bins * (int(nodes.max()) + 1), machine.zeros(1)
        copies = machine.copies(_SUMS * cells, self._pairs.rows // stride + 1)
        table = SumTable(machine, cells, _SUMS, copies)
        self._pass(
            "HitSums",
            at=at,
            node=machine.vector(nodes, np.int32),
            nodes=cells // bins,
            bins=bins,
            **{"is_relative": False, "places_a_bin": 1} | binning,
            cap=cap if np.isfinite(cap) else 0.0,
            stride=stride,
            table=table.record,
            misfit=misfit,
        )
        return table.collect(_SUMS), float(machine.get(misfit)[0])

    @cached_property
    def _unweighted(self) -> Totals:
        everyone = np.arange(self._pairs.channels)
        sums, misfit = self._sums(self._at(np.zeros(len(everyone)), None), everyone)
        return Totals(sums[0], sums[2], misfit)

    def totals(self) -> Totals:
        return self._unweighted if self._weight is None else Backend.totals(self)

    def census(self) -> Census:
        pairs = round(totals(self._unweighted.weight)[0] / 2)
        return Census(pairs, None, self._pairs.rows, len(self._held.starts) - 1)

    def hits(self, most: int | None = None) -> Floats:
        return (self.counts() / 2).clip(0, most)

    def labels(self, least_weight: float = 0.0) -> Array:
        hits = self._pairs.record(self._weight)
        return graph.labels(self._machine, hits, least_weight, self._pairs.grouping)

    def links(self, most: int | None = None) -> Links | None:
        links = super().links(most)
        return links and links.between_channels()

    def thinned(self, pairs: int, *, with_columns: bool = False) -> Backend | None:
        return None

    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        return self._held.sample_at(self._drawn_rows(2 * chance, parts), self._first_row)

    def sweep(self, unknowns: Vector, cuts: Sequence[int] = ()) -> Sums:
        size, starts = self._pairs.channels, self._machine.vector(np.array([0, *cuts]), np.int64)
        at = self._at(unknowns, self._weight)
        sums, misfit = self._sums(at, np.arange(size), len(starts), cuts=starts)
        weights, pulls, squares = (
            [flat[start : start + size] for start in range(0, len(flat), size)]
            for flat in sums[0::2]
        )
        return Sums(weights, pulls, summed(squares), misfit)

    def sums_by(self, unknowns: Vector, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        at, bins = self._at(unknowns, self._weight), int(atoms.values[-1]) // stride + 1
        place = self._pairs.on_curve("atoms", atoms, "by")
        sums = self._sums(at, nodes, bins, place=place, places_a_bin=stride)[0]
        return np.array([np.asarray(flat).reshape(bins, -1) for flat in sums[0::2]])

    def cell_sums(self, unknowns: Vector, binning: Binning, screening: Screening) -> CellSums:
        machine, bins = self._machine, binning.bins
        if binning.partners is not None:
            partner = machine.vector(binning.partners % bins, np.int32)
            fields = {"partner": partner, "is_relative": binning.is_relative}
        elif binning.charges is not None:
            edges = np.asarray(binning.charges, np.float64).repeat(2)[1:]
            steps = Curve(edges, (np.arange(len(edges)) // 2).astype(np.float64))
            fields = {"place": self._pairs.on_curve("bins", steps, "q1")}
        else:
            cuts = np.ceil(np.arange(bins) * (binning.pairs / bins) - 0.5)
            fields = {"cuts": machine.vector(cuts, np.int64)}
        at = self._at(unknowns, self._weight)
        return CellSums(*self._sums(at, binning.nodes, bins, screening, **fields)[0][:4])

    def scatter(self, unknowns: Vector) -> Vector:
        return self._sums(self._at(unknowns, self._weight), np.arange(self._pairs.channels))[0][3]

    def _weigh(self, mixture: Mixture, **fields: Any) -> None:
        """Newton's weights go into W, while the loop needs the others for the pulls."""
        machine, damped = self._machine, None
        chooses = not mixture.keeps_choices or self._choices is None
        if self._choices is None:
            self._choices = machine.empty(self._pairs.rows, np.uint16)
        if fields["newton"]:
            if self._undamped is None:
                self._undamped = machine.empty(self._pairs.rows, np.float32)
            damped, fields["weight"] = fields["weight"], self._undamped
        self._pass(
            "EvaluateHits",
            of=machine.record("Evaluate", **fields),
            grouping=self._pairs.grouping,
            usual_odds=mixture.usual_odds,
            chooses=chooses,
            choices=self._choices,
            damped=damped,
        )

    def slope_corrections(self, unknowns: Vector, rows: Array, partners: Array) -> Floats:
        machine, corrections, first = self._machine, np.zeros(len(rows)), self._first_row
        here = (rows >= first) & (rows < first + self._pairs.rows)
        if count := int(np.count_nonzero(here)):
            out = machine.zeros(count)
            self._pass(
                "SlopeCorrections",
                at=self._at(unknowns, self._weight),
                count=count,
                rows=machine.vector(rows[here] - first, np.int64),
                partners=machine.vector(partners[here] - first, np.int64),
                out=out,
            )
            corrections[here] = machine.get(out)
        return corrections

    def slope_sums(self, unknowns: Vector, most_variance: Floats) -> SlopeSums:
        table = self._pairs.new_table(self._pairs.channels, 4 * MOST_SLOPES + 1)
        self._pass(
            "SumSlopes",
            at=self._at(unknowns, self._weight),
            most_variance=self._machine.vector(np.resize(most_variance, MOST_SLOPES)),
            table=table.record,
        )
        sums = np.array([*map(np.asarray, table.collect(table.width))])
        return SlopeSums.of_table(sums, len(most_variance))
