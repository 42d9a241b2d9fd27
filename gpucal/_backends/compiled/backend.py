"""Each primitive as launches of the loops in ``kernels/``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpucal._backends.base import (
    Backend,
    Census,
    Evaluation,
    Histograms,
    Load,
    Residuals,
    Sums,
    Totals,
)
from gpucal._backends.cells import Binning, CellSums, Screening
from gpucal._backends.compiled import graph
from gpucal._backends.compiled.events import count_hits, first_hits, scatter
from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.compiled.iteration import CompiledIteration, Launch
from gpucal._backends.compiled.mixture import mixture_fields
from gpucal._backends.compiled.terms import HeldTerm, hold_terms
from gpucal._backends.iteration import Iteration, System
from gpucal._backends.mixture import BINS, Mixture
from gpucal._backends.model import Curve, Design, Links
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.machine import Machine, Record, Resident
from gpucal._machines.rows import Selection, pick, take
from gpucal._machines.tables import SumTable
from gpucal._machines.vectors import Vector, as_vector, padded

# Repeated links are merged if they stay in the cache and the pairs shrink this much.
_MOST_MERGED = 1 << 17
_MERGING_GAIN = 8
# Below this many pairs, a pass costs less than the calls that would spare it.
_WORTH_MERGING = 1 << 15
# Probing a sample takes about as many passes as it saves, so it must be this much smaller.
_THINNING_GAIN = 4
# With more channels, a table of doubles outgrows a core's cache.
_MANY_CHANNELS = 1 << 14
# A product of offsets alone is so many times as quick as other passes, so it repays fewer copies.
_LIGHT_PASS = 4


class CompiledBackend(Backend):
    def __init__(self, machine: Machine, pairs: PackedPairs, first_row: int = 0) -> None:
        self._machine, self._first_row = machine, first_row
        self._pairs = self._hold(pairs)
        self.name, self.device = machine.name, machine.describe(len(pairs))
        self.outline = self._pairs.packed.select(np.empty(0, int))
        self._design = Design()
        self._terms: list[HeldTerm] = []
        self._term_records: Record | None = None
        self._may_merge, self._may_round = len(pairs) >= _WORTH_MERGING, True
        self._set_given_weights()

    def _hold(self, pairs: PackedPairs) -> HeldPairs:
        return HeldPairs(self._machine, pairs)

    def _set_given_weights(self) -> None:
        pairs, design = self._pairs, self._design
        self._given: Resident | None = None
        self._lightest: float | None = None
        self._hits: Vector | None = None
        if "weight" in pairs.packed.columns or design.factors is not None or design.by_hits:
            self._given = self._machine.empty(pairs.rows, np.float32)
            self._lightest = pairs.scaled(pairs.column("weight"), design.factors, 1.0, self._given)
        if design.by_hits:
            self._hits = count_hits(pairs, self._events(), self._given)
            self._lightest = pairs.scaled(self._given, None, 1.0, self._given)
        self._set_weights(self._given)

    def _set_weights(self, weight: Resident | None) -> None:
        self._weight = weight
        for name in "_merged", "_merged_rows":
            vars(self).pop(name, None)

    @cached_property
    def _likely_links(self) -> float:
        return graph.likely_links(self._pairs)

    @cached_property
    def _merged(self) -> Links | None:
        """The links under the present weights, if they are far fewer than the pairs."""
        most = min(_MOST_MERGED, self._pairs.rows // _MERGING_GAIN)
        if not self._may_merge or self._likely_links > most:
            return None
        # A snug set stays in the cache.
        snug = min(most, 4 * int(self._likely_links) + self._pairs.channels)
        links = graph.merge(self._pairs, self._weight, snug)
        if links is None and snug < most:
            self._likely_links = most
            links = graph.merge(self._pairs, self._weight, most)
        self._may_merge = links is not None
        return links

    def _graph(self) -> Record:
        """The fewest rows that have the pairs' JᵀWJ for offsets."""
        return self._pairs.record(self._weight) if self._merged is None else self._merged_rows

    @cached_property
    def _merged_rows(self) -> Record:
        links = self._merged
        assert links is not None
        # A weight as two float32 rows keeps the precision of a sum in float64.
        rounded = links.value.astype(np.float32)
        weight, ends = np.r_[rounded, links.value - rounded], np.tile(links[:2], 2)
        rows = np.flatnonzero(weight.astype(bool) | (np.arange(len(weight)) < len(rounded)))
        return self._machine.record(
            "Pairs",
            rows=len(rows),
            channels=self._pairs.channels,
            first=self._machine.vector(ends[0, rows], np.uint32),
            second=self._machine.vector(ends[1, rows], np.uint32),
            weight=self._machine.vector(weight[rows], np.float32),
        )

    def _terms_of(self, size: int) -> list[HeldTerm]:
        """The terms that a vector of this size has."""
        terms = self._terms if size > self._pairs.channels else []
        if size < max([self._pairs.channels, *(term.end for term in terms)]):
            raise ValueError(f"{size} unknowns are too few for the design")
        return terms

    def _model(self, size: int, unknowns: Resident | None, weight: Resident | None) -> Record:
        pairs, terms = self._pairs, self._terms_of(size)
        return self._machine.record(
            "Model",
            pairs=pairs.record(weight),
            delta=pairs.delta,
            s12=pairs.column("s12") if self._design.replaces_s12 else None,
            term_count=len(terms),
            terms=self._term_records if terms else None,
            size=size,
            unknowns=unknowns,
        )

    def _model_at(self, unknowns: Vector, weight: Resident | None) -> Record:
        held = self.vector(unknowns) if self._terms_of(len(unknowns)) else None
        return self._model(len(unknowns), held, weight)

    def _events(self, *, single_rows: bool = False) -> Record:
        run = 1 if single_rows else self._design.event_rows
        return self._machine.record(
            "Events",
            rows=self._pairs.rows,
            keys=None if run else self._pairs.column("event"),
            first_row=self._first_row,
            run=run or 1,
        )

    def _table(self, width: int, *inputs: Vector) -> SumTable:
        table = self._pairs.table(width)
        table.fill(*inputs)
        return table

    def _pass(self, loop: str, **fields: Any) -> None:
        self._machine.run(loop, self._pairs.rows, **fields)

    def _parts(self, parts: Array | None) -> Resident | None:
        return None if parts is None else self._machine.vector(parts, np.int64)

    def vector(self, values: Array) -> Vector:
        return as_vector(self._machine, values)

    def census(self) -> Census:
        return Census(self._pairs.rows, self._lightest, self._pairs.rows)

    def configure(self, design: Design) -> None:
        self._terms = hold_terms(self._pairs, design.terms)
        records = [term.record for term in self._terms]
        self._term_records = self._machine.records(records) if records else None
        before, self._design = self._design, design
        if design.event_rows != before.event_rows:
            self._hits = None
        if design.factors is not before.factors or design.by_hits != before.by_hits:
            self._set_given_weights()

    def counts(self, parts: Array | None = None) -> Array:
        table = self._table(1)
        self._pass(
            "Counts", pairs=self._pairs.record(), parts=self._parts(parts), table=table.record
        )
        return np.asarray(table.collect()[0], np.int64)

    def hits(self, most: int | None = None) -> Floats:
        if self._hits is not None:
            return np.asarray(self._hits).clip(0, most)
        if most:
            return np.asarray(first_hits(self._pairs, self._events(), most))
        return np.asarray(count_hits(self._pairs, self._events(), None))

    def given_weights(self, rows: Array) -> Floats:
        rows = rows - self._first_row
        weights = ((rows >= 0) & (rows < self._pairs.rows)).astype(np.float64)
        if self._given is not None:
            weights[weights > 0] = pick(self._given, rows[weights > 0])
        return weights

    def labels(self, least_weight: float = 0.0) -> Array:
        return graph.labels(self._machine, self._graph(), least_weight)

    def links(self, most: int | None = None) -> Links | None:
        most = self._pairs.rows if most is None else most
        if self._merged is None:
            return graph.merge(self._pairs, self._weight, most)
        return self._merged if len(self._merged.first) <= most else None

    def _drawn_rows(self, chance: Floats, parts: Array | None) -> Array:
        machine, pairs = self._machine, self._pairs
        marks = machine.empty(pairs.rows, np.uint8)
        self._pass(
            "Draw",
            pairs=pairs.record(),
            delta=pairs.delta,
            events=self._events(single_rows=bool(self._design.event_rows)),
            chance=machine.vector(chance),
            best_chance=float(chance.max()),
            parts=self._parts(parts),
            marks=marks,
        )
        return machine.get(Selection(machine, marks).rows)

    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        rows = self._drawn_rows(chance, parts)
        sample = self._pairs.packed.select(rows)
        sample.columns["row"] = rows + self._first_row
        if self._given is not None:
            sample.columns["weight"] = pick(self._given, rows).astype(np.float64)
        return sample

    def thinned(self, pairs: int, *, with_columns: bool = False) -> Backend | None:
        machine, held, stride = self._machine, self._pairs, self._pairs.rows // pairs
        if stride < _THINNING_GAIN or self._merged is not None:
            return None
        rows = machine.empty(pairs, np.int64)
        machine.run("Thin", pairs, count=pairs, stride=stride, rows=rows)
        names = self.outline.columns.keys() - {"weight", "event"} if with_columns else ()
        columns = {name: held.column(name) for name in names} | {"weight": self._weight}
        thin = PackedPairs(
            channels=self.outline.channels,
            first=take(machine, held.first, rows),
            second=take(machine, held.second, rows),
            delta=machine.zeros(pairs),
            columns={k: take(machine, v, rows) for k, v in columns.items() if v is not None},
        )
        sample = CompiledBackend(machine, thin)
        sample._may_merge = False
        return sample

    def totals(self) -> Totals:
        if self._design.replaces_s12:
            return super().totals()
        table, misfit = self._table(2), self._machine.zeros(1)
        pairs = self._pairs.record(self._weight)
        self._pass(
            "Totals", pairs=pairs, delta=self._pairs.delta, table=table.record, misfit=misfit
        )
        weight, pull = table.collect(2)
        return Totals(weight, pull, float(self._machine.get(misfit)[0]))

    def sweep(self, unknowns: Vector, cuts: Sequence[int] = ()) -> Sums:
        machine, rows, channels = self._machine, self._pairs.rows, self._pairs.channels
        ends = [0, *(min(max(cut - self._first_row, 0), rows) for cut in cuts), rows]
        table = self._pairs.table(4, machine.copies(4 * channels, rows // (len(ends) - 1)))
        table.fill(unknowns[:channels])
        out, misfit = self.vector(machine.cells((2 * len(ends) - 1) * channels)), machine.zeros(1)
        shared = {"model": self._model_at(unknowns, self._weight), "table": table.record}
        for number, (begin, end) in enumerate(pairwise(ends)):
            if begin < end:
                machine.run("Sweep", end - begin, **shared, begin=begin, end=end, misfit=misfit)
            # The squares stay in the table until the last slice.
            table.collector(out, 2 * channels * number, count=2 + (number == len(cuts)))()
        *sliced, square = (out[start : start + channels] for start in range(0, len(out), channels))
        return Sums(sliced[0::2], sliced[1::2], square, float(machine.get(misfit)[0]))

    def sums_by(self, unknowns: Vector, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        machine, pairs = self._machine, self._pairs
        if nodes.min() < 0:
            raise ValueError("nodes cannot be negative")
        slices, count, held = (
            int(atoms.values[-1]) // stride + 1,
            int(nodes.max()) + 1,
            self.vector(unknowns),
        )
        table, out = pairs.new_table(slices * count, 3), machine.zeros(3 * slices * count)
        self._pass(
            "SumsByKey",
            model=self._model_at(held, self._weight),
            offsets=held,
            node=machine.vector(nodes, np.int32),
            nodes=count,
            atom=pairs.on_curve("atoms", atoms, "by"),
            atoms_a_slice=stride,
            slices=slices,
            table=table.record,
        )
        table.collector(out, count=3)()
        return np.asarray(out).reshape(3, slices, count)

    def cell_sums(self, unknowns: Vector, binning: Binning, screening: Screening) -> CellSums:
        machine, pairs, (bins, nodes) = self._machine, self._pairs, binning.shape
        if binning.nodes.min() < 0:
            raise ValueError("nodes cannot be negative")
        fields: dict[str, Any] = {}
        if binning.partners is not None:
            fields["partner"] = machine.vector(binning.partners % bins, np.int32)
        elif binning.charges is not None:
            fields = {f"charge{hit}": pairs.column(f"q{hit}") for hit in (1, 2)}
            fields["edges"] = machine.vector(binning.charges)
        held, work = self.vector(unknowns), pairs.rows // screening.stride + 1
        table = SumTable(machine, bins * nodes, 4, machine.copies(4 * bins * nodes, work))
        self._pass(
            "CellSums",
            model=self._model_at(held, self._given if np.isfinite(screening.cap) else self._weight),
            offsets=held,
            node=machine.vector(binning.nodes, np.int32),
            nodes=nodes,
            bins=bins,
            bins_a_row=bins / binning.pairs,
            is_relative=binning.is_relative,
            **fields,
            **screening._asdict(),
            first_row=self._first_row,
            table=table.record,
        )
        return CellSums(*table.collect(4))

    def residuals(self, unknowns: Vector) -> Residuals:
        square = self._machine.zeros(1)
        pull = self._project(Load.RESIDUAL, unknowns, square=square)
        return Residuals(pull, float(self._machine.get(square)[0]))

    def evaluate(self, unknowns: Vector, mixture: Mixture, newton: float = 0.0) -> Evaluation:
        machine, pairs, weight = self._machine, self._pairs, self._weight
        if weight is self._given:
            weight = machine.empty(pairs.rows, np.float32)
        # The histograms and the cost come back together.
        cells = BINS * len(Histograms._fields)
        small = self.vector(machine.zeros(cells + 1))
        table, histograms = pairs.table(8), pairs.new_table(BINS, len(Histograms._fields))
        self._weigh(
            mixture,
            model=self._model_at(unknowns, self._given),
            **mixture_fields(pairs, mixture, unknowns[: pairs.channels]),
            newton=newton,
            learns=not newton,
            weight=weight,
            table=table.record,
            histograms=histograms.record,
            cost=small[cells:],
        )
        self._set_weights(weight)
        weights, pull, *sums = table.collect(8)
        pull = padded(pull, len(unknowns))
        for term in self._terms_of(len(unknowns)):
            term.sums.collector(pull, start=term.lowest)()
        histograms.collector(small, count=histograms.width)()
        found = np.asarray(small)
        in_bins = Histograms(*found[:cells].reshape(-1, BINS))
        return Evaluation._make([weights, pull, *sums, float(found[-1]), in_bins])

    def _weigh(self, mixture: Mixture, **fields: Any) -> None:
        self._pass("Evaluate", **fields)

    def _linear_pass(self, loop: str, arguments: Record) -> tuple[str, Record]:
        """The loop that does this one's work on the rows that are held."""
        return loop, arguments

    def _projection(
        self,
        load: Load,
        table: SumTable,
        vector: Resident,
        out: Resident,
        seed: int = 0,
        square: Resident | None = None,
    ) -> list[Launch]:
        """Launches that leave the offsets' sums in the table, and add the terms' to ``out``."""
        machine, terms = self._machine, self._terms_of(len(out))
        if load == Load.PRODUCT and not seed and not terms:
            loop = "SingleProduct" if table.width == 1 else "Product"
            rows = self._graph()
            arguments = machine.record(loop, pairs=rows, table=table.record)
            loop, arguments = self._linear_pass(loop, arguments)
            return [machine.launcher(loop, rows.struct.rows, arguments)]
        arguments = machine.record(
            "Project",
            model=self._model(len(out), vector, self._weight),
            load=int(load),
            seed=seed,
            events=self._events(single_rows=load == Load.NOISE or not seed),
            table=table.record,
            square=square,
        )
        loop, arguments = self._linear_pass("Project", arguments)
        return [
            machine.launcher(loop, self._pairs.rows * (1 + len(terms)), arguments),
            *(term.sums.collector(out, start=term.lowest) for term in terms),
        ]

    def _project(self, load: Load, vector: Vector, **options: Any) -> Vector:
        vector, out = self.vector(vector), self.vector(self._machine.zeros(len(vector)))
        table = self._table(2, vector[: self._pairs.channels])
        for launch in [
            *self._projection(load, table, vector, out, **options),
            table.collector(out),
        ]:
            launch()
        return out

    def project(self, load: Load, vector: Vector, seed: int = 0) -> Vector:
        return self._project(load, vector, seed=seed)

    def scatter(self, unknowns: Vector) -> Vector:
        model, offsets = self._model_at(unknowns, self._weight), unknowns[: self._pairs.channels]
        squares, self._hits = scatter(self._pairs, model, self._events(), offsets)
        return squares

    def begin(self, system: System, residual: Vector) -> Iteration:
        channels = self._pairs.channels
        is_single = (
            system.may_round and self._may_round and _MANY_CHANNELS < channels == len(residual)
        )
        width = 1 if is_single and self._merged is None else 2
        work = self._pairs.rows // (_LIGHT_PASS if channels == len(residual) else 1)
        table = self._pairs.table(width, self._machine.copies(channels * width, work))
        multiply = partial(self._projection, Load.PRODUCT, table)
        block = self.vector(self._pairs.scratch(5 * len(residual)))
        return CompiledIteration(self._machine, system, residual, table, block, multiply)
