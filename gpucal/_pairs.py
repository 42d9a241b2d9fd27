"""Pairs of correlated hits, in the compact form that the back ends hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucal._arrays import as_numbers, as_times
from gpucal._channels import as_channels, common_channels
from gpucal._clock import Clock
from gpucal._coding import ChannelCoder
from gpucal._errors import InputError
from gpucal._jit import worth_compiling
from gpucal._threads import blocks, in_threads, split_rows
from gpucal._types import Array, Floats

OPTIONAL_COLUMNS = ("d1", "d2", "q1", "q2", "weight", "event")
# Rows whose temporaries stay in the cache.
_BLOCK = 1 << 16


class Pairs:
    """Pairs of hits with discrepancy Δ = t1 − t2 − s12, all in ns.

    ``s12`` is a column or one number; with ``speed`` it is (d1 − d2) / speed instead.
    Self-pairs and rows whose Δ is not finite are dropped and counted in ``dropped``.
    """

    # The sorted IDs, and each pair's two rows in them.
    channels: Array
    first: Array
    second: Array
    delta: Floats
    # The optional columns, and "s12" in ns where there are distances.
    columns: dict[str, Array]
    # The step of the clock in ns, which a varying s12 hides in Δ; zero if none shows.
    tick: float
    dropped: dict[str, int]
    warnings: tuple[str, ...]
    inputs: tuple[str, ...]

    def __init__(
        self,
        ch1: Any,
        ch2: Any,
        t1: Any,
        t2: Any,
        s12: Any = None,
        *,
        d1: Any = None,
        d2: Any = None,
        q1: Any = None,
        q2: Any = None,
        weight: Any = None,
        event: Any = None,
        speed: float | None = None,
    ) -> None:
        given = {"d1": d1, "d2": d2, "q1": q1, "q2": q2, "weight": weight}
        table = {name: as_numbers(v, name) for name, v in given.items() if v is not None}
        table |= {"t1": as_times(t1, "t1"), "t2": as_times(t2, "t2")}
        labels = {"ch1": ch1, "ch2": ch2, "event": event}
        table |= {name: as_channels(v, name) for name, v in labels.items() if v is not None}
        if speed is not None:
            if d1 is None or d2 is None or not 0 < speed < np.inf:
                raise InputError("speed must be a positive number, and needs d1 and d2")
            table["s12"] = np.subtract(table["d1"], table["d2"], dtype=np.float64) / speed
        elif s12 is None:
            raise InputError("no s12: give a column, one number (0 for none), or speed with d1, d2")
        else:
            column = np.broadcast_to(s12, len(table["t1"])) if np.isscalar(s12) else s12
            table["s12"] = as_numbers(column, "s12")
        builder = PairsBuilder()
        builder.add(table)
        vars(self).update(vars(builder.finish()))

    def __len__(self) -> int:
        return len(self.delta)

    def __repr__(self) -> str:
        return f"<Pairs: {len(self):,} pairs of {len(self.channels):,} channels>"

    def _replace(self, **fields: Any) -> Pairs:
        changed = Pairs.__new__(Pairs)
        vars(changed).update(vars(self) | fields)
        return changed

    def _select(self, rows: Array | slice) -> Pairs:
        """Some of the rows, over the same channels."""
        return self._replace(
            first=self.first[rows],
            second=self.second[rows],
            delta=self.delta[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def _keep(self, usable: Array, reason: str) -> Pairs:
        """Without the other rows, which are counted, and without channels left with no pair."""
        lost = len(self) - int(np.count_nonzero(usable))
        if not lost:
            return self
        kept = self._select(usable)
        present = np.zeros(len(self.channels), bool)
        present[kept.first] = present[kept.second] = True
        rows = (np.cumsum(present) - 1).astype(self.first.dtype)
        return kept._replace(
            channels=self.channels[present],
            first=rows[kept.first],
            second=rows[kept.second],
            dropped=dict(Counter(self.dropped) + Counter({reason: lost})),
        )


def describe_dropped(dropped: Mapping[str, int]) -> str:
    """For instance "3 self-pair, 1 non-finite"."""
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())


def dropped_warnings(dropped: Mapping[str, int]) -> list[str]:
    total = sum(dropped.values())
    return [f"dropped {total:,} of the rows: {describe_dropped(dropped)}"] if total else []


def no_pairs_error(inputs: tuple[str, ...], dropped: Mapping[str, int]) -> InputError:
    where = f"{', '.join(inputs)}: " if inputs else ""
    why = f" (dropped: {describe_dropped(dropped)})" if dropped else ""
    return InputError(f"{where}no usable pairs{why}")


class PairsBuilder:
    """Gathers chunks of rows into one ``Pairs``, keeping only the compact form."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._coder, self._tick = ChannelCoder(), 0.0
        self._delta = np.empty(0)
        self._columns: dict[str, list[Array]] = {}

    def __len__(self) -> int:
        return len(self._delta)

    def add(self, table: Mapping[str, Array], clock: Clock | None = None) -> None:
        """Append ``ch1, ch2, t1, t2, s12`` and any optional columns; ``s12`` is in clock counts."""
        clock = clock or Clock()
        lengths = {name: len(column) for name, column in table.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns differ in length: {lengths}")
        start, rows = len(self), lengths["ch1"]
        if not rows:
            return
        self._resize(start + rows)
        self._coder.encode([table["ch1"], table["ch2"]], start)
        usable = self._subtract(table, clock, start)
        if not start:
            self._tick = clock.tick(table["t1"], table["t2"])
        self.warnings += clock.coarse_warnings(table["t1"], table["t2"])

        kept = {name: table[name] for name in OPTIONAL_COLUMNS if name in table}
        if "d1" in kept:
            kept["s12"] = table["s12"] if clock.unit == 1 else table["s12"] * clock.unit
        if not usable.all():
            self._drop(usable, start)
            kept = {name: column[usable] for name, column in kept.items()}
        self._coder.settle(usable, start)
        for name, column in kept.items():
            self._columns.setdefault(name, []).append(column)

    def _arrays(self) -> list[Array]:
        return [*self._coder.codes, self._delta]

    def _resize(self, rows: int) -> None:
        if not len(self):
            self._coder.codes = [np.empty(rows, codes.dtype) for codes in self._coder.codes]
            self._delta = np.empty(rows)
        # In place: the allocator remaps large arrays, so growing never holds two copies.
        for array in self._arrays():
            array.resize(rows, refcheck=False)

    def _subtract(self, table: Mapping[str, Array], clock: Clock, start: int) -> Array:
        """Write Δ from row ``start`` on, and say which rows are usable."""
        first, second, delta = (array[start:] for array in self._arrays())
        usable = np.empty(len(delta), bool)

        def subtract(share: slice) -> None:
            with np.errstate(invalid="ignore", over="ignore"):
                for rows in blocks(share, _BLOCK):
                    counts = clock.difference(table["t1"][rows], table["t2"][rows])
                    np.subtract(counts, table["s12"][rows], out=delta[rows])
                    if clock.unit != 1:
                        delta[rows] *= clock.unit
                    usable[rows] = np.isfinite(delta[rows]) & (first[rows] != second[rows])

        def subtract_compiled(share: slice) -> None:
            from gpucal._pair_loops import plain, subtract_floats

            for rows in blocks(share, 4 * _BLOCK):
                times = [plain(table[name][rows], np.float64) for name in ("t1", "t2", "s12")]
                subtract_floats(*times, first[rows], second[rows], delta[rows], usable[rows])

        floats = all(type(t) is np.ndarray and t.dtype == float for t in (table["t1"], table["t2"]))
        simple = floats and clock == Clock() and worth_compiling(len(self))
        in_threads(subtract_compiled if simple else subtract, split_rows(len(delta)))
        return usable

    def _drop(self, usable: Array, start: int) -> None:
        count = int(np.count_nonzero(usable))
        self_pairs = int(
            np.count_nonzero(self._coder.codes[0][start:] == self._coder.codes[1][start:])
        )
        self.dropped += Counter(
            {"self-pair": self_pairs, "non-finite": len(usable) - count - self_pairs}
        )
        for array in self._arrays():
            array[start : start + count] = array[start:][usable]
        self._resize(start + count)

    def finish(self, inputs: tuple[str, ...] = (), *, allow_empty: bool = False) -> Pairs:
        """The pairs, with channels in sorted order. The builder is spent."""
        if not len(self) and not allow_empty:
            raise no_pairs_error(inputs, self.dropped)
        pairs = Pairs.__new__(Pairs)
        pairs.channels, pairs.delta = self._coder.finish(bool(self.dropped)), self._delta
        pairs.first, pairs.second = self._coder.codes
        pairs.columns = {
            name: parts[0] if len(parts) == 1 else _joined(name, parts)
            for name, parts in self._columns.items()
        }
        pairs.tick, pairs.dropped, pairs.inputs = self._tick, dict(self.dropped), inputs
        pairs.warnings = tuple(dict.fromkeys(self.warnings))
        return pairs


def _joined(name: str, parts: list[Array]) -> Array:
    return np.concatenate(common_channels(parts) if name == "event" else parts)
