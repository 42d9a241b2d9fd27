"""From chunks of rows to the compact form."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from gpucal._data.chunk_packing import ChunkCounts, ChunkTarget, write_chunk
from gpucal._data.clock import Clock
from gpucal._data.coding import ChannelCoder, ChunkChannels, renumber
from gpucal._data.columns import GrowingColumn, common_length
from gpucal._data.filters import FINITE, rows_within
from gpucal._data.on_gpu import scaled
from gpucal._data.origin import ExcerptSampler, Origin
from gpucal._data.pairs import (
    OPTIONAL_COLUMNS,
    PackedPairs,
    index_type,
    no_pairs_error,
    select_rows,
)
from gpucal._machines.cpu import Cpu, why_no_library
from gpucal._machines.cuda import Cuda
from gpucal._machines.machine import Machine, Resident, is_constant
from gpucal._machines.rows import pick, take


class PairsBuilder:
    """Gathers chunks of rows into one ``PackedPairs``, keeping only the compact form."""

    def __init__(
        self,
        kept: Collection[str] = (*OPTIONAL_COLUMNS, "s12"),
        gpu: Cuda | None = None,
        *,
        expected_rows: int = 0,
    ) -> None:
        """Only the ``kept`` columns are held for every pair; the others are in the excerpt.

        With a ``gpu`` it takes one chunk, whose columns are there. Room for ``expected_rows``
        is made at once, which is quicker than growing.
        """
        self._kept, self._gpu, self._sampler, self._clock = kept, gpu, ExcerptSampler(), Clock()
        self._machine: Machine | None = gpu or (None if why_no_library() else Cpu())
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._coder, self._tick = ChannelCoder(self._machine), 0.0
        self._rows, self._expected_rows = 0, expected_rows
        # The first and the second channel's codes, and Δ. They may be longer than the rows.
        self._arrays: list[Resident] = [np.empty(0, np.uint16), np.empty(0, np.uint16), np.empty(0)]
        self._columns: dict[str, GrowingColumn] = {}

    def __len__(self) -> int:
        return self._rows

    def add(self, table: Mapping[str, Resident], clock: Clock | None = None) -> None:
        """Append ``ch1, ch2, t1, t2, s12`` and any optional columns; ``s12`` is in clock counts."""
        clock = self._clock = clock or Clock()
        start, rows = len(self), common_length(table)
        if not rows:
            return
        keys = self._coder.identity_keys(table["ch1"], table["ch2"])
        while keys is None or (written := self._write(table, keys, start)) is None:
            keys = self._coder.keys(table["ch1"], table["ch2"])
        if not start:
            self._tick = clock.tick(table["t1"], table["t2"])
        self.warnings += clock.coarse_warnings(table["t1"], table["t2"])

        kept = {name: table[name] for name in self._kept if name in table}
        if "s12" in kept and clock.unit != 1:
            kept["s12"] = scaled(table["s12"], times=clock.unit)
        if "event" in kept and self._expected_rows > rows:
            kept["event"] = _narrowed(kept["event"])
        usable = None
        if lost := +Counter({"self-pair": written.self_pairs, "non-finite": written.non_finite}):
            self.dropped += lost
            usable = self._drop(start)
            kept = {name: self._gather(column, usable) for name, column in kept.items()}
        self._coder.note_coded(slice(start, len(self)), keys, written.used_keys)
        self._excerpt(table, usable, start)
        for name, column in kept.items():
            self._columns.setdefault(name, GrowingColumn(name, self._expected_rows)).append(column)

    def _write(
        self, table: Mapping[str, Resident], keys: ChunkChannels, start: int
    ) -> ChunkCounts | None:
        rows, codes = start + len(keys.first), index_type(len(keys.book.ids))
        if start:
            self._widen(len(keys.book.ids))
            self._resize(max(rows, len(self._arrays[0])))
        else:
            empty = self._gpu.empty if self._gpu else np.empty
            room = max(rows, self._expected_rows)
            self._arrays = [empty(room, dtype) for dtype in (codes, codes, np.float64)]
        self._rows = rows
        return write_chunk(
            self._machine, table, keys, self._clock, ChunkTarget(start, *self._arrays)
        )

    def _widen(self, channels: int) -> None:
        if not np.can_cast(wanted := index_type(channels), self._arrays[0].dtype):
            self._arrays[:2] = [codes.astype(wanted) for codes in self._arrays[:2]]

    def _resize(self, rows: int) -> None:
        # In place: the allocator remaps large arrays, so growing never holds two copies.
        for array in self._arrays:
            if len(array) != rows:
                array.resize(rows, refcheck=False)

    def _gather(self, column: Resident, rows: Resident) -> Resident:
        return take(self._gpu, column, rows) if self._gpu else select_rows(column, rows)

    def _drop(self, start: int) -> Resident:
        """Move the chunk's usable rows together, and return which they were."""
        if self._gpu:
            usable = rows_within(self._arrays[2], FINITE)
            self._arrays = [self._gather(array, usable) for array in self._arrays]
        else:
            usable = rows_within(self._arrays[2][start : len(self)], FINITE)
            for array in self._arrays:
                array[start : start + len(usable)] = array[start:][usable]
        self._rows = start + len(usable)
        return usable

    def _excerpt(self, table: Mapping[str, Resident], usable: Resident | None, start: int) -> None:
        chosen = self._sampler.choose(start, len(self) - start)
        rows = chosen - start if usable is None else pick(usable, chosen - start)
        columns = {name: np.asarray(pick(column, rows)) for name, column in table.items()}
        columns["s12"] = columns["s12"] * self._clock.unit
        self._sampler.add(chosen, columns | {"delta": pick(self._arrays[2], chosen)})

    def finish(self, inputs: tuple[str, ...] = (), *, allow_empty: bool = False) -> PackedPairs:
        """The pairs, with channels in sorted order. The builder is spent."""
        if not len(self) and not allow_empty:
            raise no_pairs_error(inputs, self.dropped)
        channels, changes = self._coder.finish()
        self._resize(len(self))
        self._widen(len(channels))
        first, second, delta = self._arrays
        for rows, codes in changes:
            renumber(self._machine, first, rows, codes)
            renumber(self._machine, second, rows, codes)
        return PackedPairs(
            channels=channels,
            first=first,
            second=second,
            delta=delta,
            columns={name: column.finish() for name, column in self._columns.items()},
            tick=self._tick,
            dropped=dict(self.dropped),
            warnings=tuple(dict.fromkeys(self.warnings)),
            inputs=inputs,
            origin=Origin(self._sampler.finish(), self._clock),
        )


def _narrowed(numbers: Resident) -> Resident:
    """Integers in 32 bits if they fit, which spares a fifth of the memory."""
    is_wide = numbers.dtype.kind in "iu" and numbers.itemsize == 8 and not is_constant(numbers)
    if is_wide and numbers.min() >= 0 and numbers.max() < 2**31:
        return numbers.astype(f"{numbers.dtype.kind}4")
    return numbers
