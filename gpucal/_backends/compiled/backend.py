"""Each primitive as launches of the loops in ``kernels/``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpucal._backends.base import Backend, Census, Load, Sums, Totals, Weighed
from gpucal._backends.compiled import graph
from gpucal._backends.compiled.events import scatter
from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.compiled.iteration import CompiledIteration, Launch
from gpucal._backends.compiled.terms import HeldTerm, hold_terms
from gpucal._backends.iteration import Iteration, System
from gpucal._backends.model import Design, Links, Mixture
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.machine import Machine, Record, Resident
from gpucal._machines.rows import Selection, take
from gpucal._machines.tables import SumTable

# Repeated links are merged if they stay in the cache and the pairs shrink this much.
_MOST_MERGED = 1 << 17
_MERGING_GAIN = 8
# Below this many pairs, a pass costs less than the calls that would spare it.
_WORTH_MERGING = 1 << 15
# Probing a sample takes about as many passes as it saves, so it must be this much smaller.
_THINNING_GAIN = 6
# The sums in a row of the table of kernels/mixture.h, with its two spare cells.
_WEIGHED = (
    *("weight", "curvature", "cost", "signal", "stray", "expected_stray", "", ""),
    *("pull", "scatter", "freedom", "leverage"),
)


class CompiledBackend(Backend):
    def __init__(self, machine: Machine, pairs: PackedPairs, first_row: int = 0) -> None:
        self._machine, self._first_row = machine, first_row
        self._pairs = HeldPairs(machine, pairs)
        self.name, self.device = machine.name, machine.describe(len(pairs))
        self.outline = self._pairs.packed.select(np.empty(0, int))
        self._design = Design()
        self._terms: list[HeldTerm] = []
        self._term_records: Record | None = None
        self._may_merge = len(pairs) >= _WORTH_MERGING
        self._set_given_weights()

    def _set_given_weights(self) -> None:
        pairs, factors = self._pairs, self._design.factors
        self._given: Resident | None = None
        self._lightest: float | None = None
        if "weight" in pairs.packed.columns or factors is not None:
            self._given = self._machine.empty(pairs.rows, np.float32)
            self._lightest = pairs.scaled(pairs.column("weight"), factors, 1.0, self._given)
        self._set_weights(self._given)

    def _set_weights(self, weight: Resident | None) -> None:
        self._weight = weight
        vars(self).pop("_merged", None)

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
        if (links := self._merged) is None:
            return self._pairs.record(self._weight)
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

    def _model_at(self, unknowns: Floats, weight: Resident | None) -> Record:
        held = self._machine.vector(unknowns) if self._terms_of(len(unknowns)) else None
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

    def _table(self, width: int, *inputs: Floats) -> SumTable:
        table = self._pairs.table(width)
        table.fill(*inputs)
        return table

    def _pass(self, loop: str, **fields: Any) -> None:
        self._machine.run(loop, self._pairs.rows, **fields)

    def _parts(self, parts: Array | None) -> Resident | None:
        return None if parts is None else self._machine.vector(parts, np.int64)

    def census(self) -> Census:
        return Census(self._pairs.rows, self._lightest)

    def configure(self, design: Design) -> None:
        self._terms = hold_terms(self._pairs, design.terms)
        records = [term.record for term in self._terms]
        self._term_records = self._machine.records(records) if records else None
        before, self._design = self._design, design
        if design.factors is not before.factors:
            self._set_given_weights()

    def counts(self, parts: Array | None = None) -> Array:
        table = self._table(1)
        self._pass(
            "Counts", pairs=self._pairs.record(), parts=self._parts(parts), table=table.record
        )
        return np.asarray(table.collect()[0], np.int64)

    def labels(self) -> Array:
        return graph.labels(self._machine, self._graph())

    def links(self, most: int | None = None) -> Links | None:
        most = self._pairs.rows if most is None else most
        if self._merged is None:
            return graph.merge(self._pairs, self._weight, most)
        return self._merged if len(self._merged.first) <= most else None

    def sample(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        machine, pairs = self._machine, self._pairs
        marks = machine.empty(pairs.rows, np.uint8)
        self._pass(
            "Draw",
            pairs=pairs.record(),
            first_row=self._first_row,
            chance=machine.vector(chance),
            best_chance=float(chance.max()),
            parts=self._parts(parts),
            marks=marks,
        )
        rows = machine.get(Selection(machine, marks).rows)
        columns = {name: column for name, column in pairs.packed.columns.items() if name != "event"}
        sample = replace(pairs.packed, columns=columns).select(rows)
        sample.columns["row"] = rows + self._first_row
        if self._given is not None:
            weight = np.asarray(sample.columns.get("weight", 1.0), np.float64)
            factors = self._design.factors
            sample.columns["weight"] = weight * (factors.of(sample, absent=1.0) if factors else 1)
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

    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        machine, rows, channels = self._machine, self._pairs.rows, self._pairs.channels
        ends = [0, *(min(max(cut - self._first_row, 0), rows) for cut in cuts), rows]
        table, misfit = self._table(4, unknowns[:channels]), machine.zeros(1)
        shared = {"model": self._model_at(unknowns, self._weight), "table": table.record}
        out = machine.zeros(3 * channels * (len(ends) - 1))
        for number, (begin, end) in enumerate(pairwise(ends)):
            if begin < end:
                machine.run("Sweep", end - begin, **shared, begin=begin, end=end, misfit=misfit)
                table.collector(out, start=3 * channels * number, count=3)()
        weight, square, pull = np.asarray(out).reshape(-1, 3, channels).swapaxes(0, 1)
        return Sums(weight, pull, square, float(machine.get(misfit)[0]))

    def weigh(self, unknowns: Floats, mixture: Mixture) -> Weighed:
        pairs, weight = self._pairs, self._weight
        if weight is self._given:
            weight = self._machine.empty(pairs.rows, np.float32)
        at_pairs = {"background": pairs.on_curve("background", mixture.background)}
        if mixture.by_charge is not None:
            at_pairs["by_charge1"] = pairs.on_curve("by_charge", mixture.by_charge, "q1")
            at_pairs["by_charge2"] = pairs.on_curve("by_charge", mixture.by_charge, "q2")
        if mixture.cross_talk is not None and mixture.spike is not None:
            at_pairs["cross_talk"] = pairs.on_links("cross_talk", mixture.cross_talk, absent=0.0)
            at_pairs["spike"] = pairs.on_curve("spike", mixture.spike)
        offsets, unit = unknowns[: pairs.channels], mixture.unit
        table = self._table(16, offsets, mixture.variance / unit, mixture.blur / unit, mixture.odds)
        self._pass(
            "Weigh",
            model=self._model_at(unknowns, self._given),
            **at_pairs,
            **dict(zip(("core", "tail", "far_tail"), mixture.shares, strict=True)),
            width=math.sqrt(unit),
            log_width=math.log(unit) / 2,
            least_variance=mixture.least_variance / unit,
            weight=weight,
            table=table.record,
        )
        self._set_weights(weight)
        sums = zip(_WEIGHED, table.collect(len(_WEIGHED)), strict=True)
        return Weighed(**{name: column for name, column in sums if name})

    def _projection(
        self, load: Load, seed: int, table: SumTable, vector: Resident | None, out: Resident
    ) -> list[Launch]:
        """Launches that leave the offsets' sums in the table, and add the terms' to ``out``."""
        machine, terms = self._machine, self._terms_of(len(out))
        if load == Load.PRODUCT and not seed and not terms:
            arguments = machine.record("Product", pairs=self._graph(), table=table.record)
            return [machine.launcher("Product", arguments.struct.pairs.rows, arguments)]
        arguments = machine.record(
            "Project",
            model=self._model(len(out), vector, self._weight),
            load=int(load),
            seed=seed,
            events=self._events(single_rows=load == Load.NOISE or not seed),
            table=table.record,
        )
        return [
            machine.launcher("Project", self._pairs.rows * (1 + len(terms)), arguments),
            *(term.sums.collector(out, start=term.lowest) for term in terms),
        ]

    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        machine = self._machine
        held = machine.vector(vector) if self._terms_of(len(vector)) else None
        table, out = self._table(2, vector[: self._pairs.channels]), machine.zeros(len(vector))
        for launch in [*self._projection(load, seed, table, held, out), table.collector(out)]:
            launch()
        return np.asarray(out)

    def scatter(self, unknowns: Floats) -> Floats:
        model, offsets = self._model_at(unknowns, self._weight), unknowns[: self._pairs.channels]
        return scatter(self._pairs, model, self._events(), offsets)

    def begin(self, system: System, residual: Floats) -> Iteration:
        def multiply(table: SumTable, direction: Resident, product: Resident) -> list[Launch]:
            return self._projection(Load.PRODUCT, 0, table, direction, product)

        return CompiledIteration(self._pairs, system, residual, multiply)
