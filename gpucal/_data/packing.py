"""From chunks of rows to the compact form."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.jit import worth_compiling
from gpucal._base.threads import blocks, in_threads, split_rows
from gpucal._base.types import Array
from gpucal._data.channels import common_channels
from gpucal._data.clock import Clock
from gpucal._data.coding import ChannelCoder
from gpucal._data.origin import Excerpter, Origin
from gpucal._data.pairs import OPTIONAL_COLUMNS, PackedPairs, no_pairs_error

# Rows whose temporaries stay in the cache.
_BLOCK = 1 << 16


class PairsBuilder:
    """Gathers chunks of rows into one ``PackedPairs``, keeping only the compact form."""

    def __init__(self, kept: Collection[str] = (*OPTIONAL_COLUMNS, "s12")) -> None:
        """Only the ``kept`` columns are held for every pair; the others are in the excerpt."""
        self._kept, self._excerpter, self._clock = kept, Excerpter(), Clock()
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._coder, self._tick = ChannelCoder(), 0.0
        self._delta = np.empty(0)
        self._columns: dict[str, list[Array]] = {}

    def __len__(self) -> int:
        return len(self._delta)

    def add(self, table: Mapping[str, Array], clock: Clock | None = None) -> None:
        """Append ``ch1, ch2, t1, t2, s12`` and any optional columns; ``s12`` is in clock counts."""
        clock = self._clock = clock or Clock()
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

        kept = {name: table[name] for name in self._kept if name in table}
        if "s12" in kept and clock.unit != 1:
            kept["s12"] = table["s12"] * clock.unit
        if not usable.all():
            self._drop(usable, start)
            kept = {name: column[usable] for name, column in kept.items()}
        self._coder.settle(usable, start)
        self._excerpt(table, usable, start)
        for name, column in kept.items():
            self._columns.setdefault(name, []).append(column)

    def _excerpt(self, table: Mapping[str, Array], usable: Array, start: int) -> None:
        chosen = self._excerpter.choose(start, len(self) - start)
        whole = len(self) - start == len(usable)
        rows = chosen - start if whole else np.flatnonzero(usable)[chosen - start]
        columns = {name: np.asarray(column[rows]) for name, column in table.items()}
        columns |= {"s12": columns["s12"] * self._clock.unit, "delta": self._delta[chosen]}
        self._excerpter.add(chosen, columns)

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
            from gpucal._data.pair_loops import plain, subtract_floats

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

    def finish(self, inputs: tuple[str, ...] = (), *, allow_empty: bool = False) -> PackedPairs:
        """The pairs, with channels in sorted order. The builder is spent."""
        if not len(self) and not allow_empty:
            raise no_pairs_error(inputs, self.dropped)
        channels = self._coder.finish(bool(self.dropped))
        return PackedPairs(
            channels=channels,
            first=self._coder.codes[0],
            second=self._coder.codes[1],
            delta=self._delta,
            columns={name: _joined(name, parts) for name, parts in self._columns.items()},
            tick=self._tick,
            dropped=dict(self.dropped),
            warnings=tuple(dict.fromkeys(self.warnings)),
            inputs=inputs,
            origin=Origin(self._excerpter.finish(), self._clock),
        )


def _joined(name: str, parts: list[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(common_channels(parts) if name == "event" else parts)
