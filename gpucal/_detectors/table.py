"""Hits going in, and the table of pairs coming out."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.clock import Clock
from gpucal._detectors.matching import run_starts

# Takes one block of a pairs table.
Sink: TypeAlias = Callable[[dict[str, Array]], None]

_COLUMNS = ("ch1", "ch2", "t1", "t2", "s12", "d1", "d2", "q1", "q2", "event", "by")
# Hits whose temporaries stay in the cache.
BLOCK = 1 << 16


@dataclass(frozen=True)
class HitTable:
    """Columns with the times as stored, and the file of each row, in rising order."""

    columns: Mapping[str, Array]
    file: Array
    clock: Clock

    def __len__(self) -> int:
        return len(self.file)

    @property
    def several_files(self) -> bool:
        return bool(self.file[0] != self.file[-1])

    def take(self, rows: Array | slice) -> "HitTable":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return HitTable(columns, self.file[rows], self.clock)

    def elapsed(self, later: Array | slice, earlier: Array | slice) -> Floats:
        """The time in ns between two sets of rows, subtracted before any rounding."""
        time, fraction = self.columns["time"], self.columns.get("time_fraction")
        counts = self.clock.difference(time[later], time[earlier])
        if fraction is not None:
            counts += fraction[later] - fraction[earlier]
        return counts * self.clock.unit

    def in_group(self, group: Array) -> Floats:
        """The time in ns from the first row of each hit's group, as ``blocks`` numbers them."""
        return self.elapsed(slice(None), np.flatnonzero(run_starts(group))[group])

    def blocks(self, by: Sequence[str]) -> Iterator[tuple["HitTable", Array]]:
        """Whole groups of equal file and columns, each block with its groups counted from 0."""
        keys = [self.columns[name] for name in by]
        if self.several_files or not keys:
            keys.insert(0, self.file)
        if (order := sorting(keys)) is not None:
            keys = [key[order] for key in keys]
        edges = np.append(np.flatnonzero(run_starts(*keys)), len(self))
        at = 0
        while at < len(edges) - 1:
            end = max(at + 1, int(np.searchsorted(edges, edges[at] + BLOCK, "right")) - 1)
            group = np.repeat(np.arange(end - at), np.diff(edges[at : end + 1]))
            rows = slice(edges[at], edges[end])
            yield self.take(rows if order is None else order[rows]), group
            at = end

    def pair_columns(self, first: Array, second: Array) -> dict[str, Array]:
        """Channels, times in ns and charges of these pairs of rows."""
        channel, time = self.columns["channel"], self.columns["time"]
        table = {"ch1": channel[first], "ch2": channel[second]}
        if self.clock != Clock() or "time_fraction" in self.columns:
            table |= {"t1": np.zeros(len(first)), "t2": self.elapsed(second, first)}
        else:
            # Text formats print float32 to fewer digits than a difference needs.
            dtype = np.float64 if time.dtype.kind == "f" else time.dtype
            table |= {"t1": time[first].astype(dtype), "t2": time[second].astype(dtype)}
        if (charge := self.columns.get("charge")) is not None:
            table |= {"q1": charge[first], "q2": charge[second]}
        if (by := self.columns.get("by")) is not None:
            table["by"] = np.minimum(by[first], by[second])
        return table


def sorting(keys: Sequence[Array]) -> Array | None:
    """The rows by rising keys, the first key foremost; None if they are in that order."""
    order = None
    for key in reversed(keys):
        values = key if order is None else key[order]
        if not (values[1:] >= values[:-1]).all():
            step = _stable_argsort(values)
            order = step if order is None else order[step]
    return order


def _stable_argsort(values: Array) -> Array:
    bits = len(values).bit_length()
    if values.dtype.kind not in "iu" or int(values.max()) - int(values.min()) >> (63 - bits):
        return np.argsort(values, kind="stable")
    # With its row packed into each value, NumPy's vectorised sort does the job far faster.
    packed = np.subtract(values, values.min(), dtype=np.int64, casting="unsafe")
    packed <<= bits
    packed |= np.arange(len(values))
    packed.sort()
    packed &= (1 << bits) - 1
    return np.asarray(packed)


@dataclass
class Harvest:
    """Passes pairs on block by block, and counts them and the hits that are in none."""

    sink: Sink
    pairs: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def add(self, table: Mapping[str, Array]) -> None:
        if rows := len(table["s12"]):
            self.sink({name: table[name] for name in _COLUMNS if name in table})
            self.pairs += rows

    def reject(self, left: Array, reasons: Mapping[str, Array]) -> Array:
        """Count each hit that is left under its first reason, and return those with none."""
        for reason, mask in reasons.items():
            self.rejected[reason] += int(np.count_nonzero(left & mask))
            left = left & ~mask
        return left
