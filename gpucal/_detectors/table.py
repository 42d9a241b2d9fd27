"""Hits going in, and the table of pairs coming out."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.clock import Clock
from gpucal._detectors.matching import run_starts

_COLUMNS = ("ch1", "ch2", "t1", "t2", "s12", "d1", "d2", "q1", "q2", "event", "by")
# Hits whose temporaries stay in the cache.
BLOCK = 1 << 16


class PairTable(NamedTuple):
    """``t1`` and ``t2`` are in counts of the clock, but ``s12`` is in ns."""

    columns: dict[str, Array]
    clock: Clock

    def in_ns(self) -> dict[str, Array]:
        """Columns that need no flags to be read. Times may then count from the first hit."""
        t1, t2 = self.columns["t1"], self.columns["t2"]
        if self.clock != Clock():
            t1, t2 = np.zeros(len(t1)), self.clock.difference(t2, t1) * self.clock.unit
        elif t1.dtype.kind == "f":  # text has float32 to fewer digits than a difference needs
            t1, t2 = t1.astype(np.float64, copy=False), t2.astype(np.float64, copy=False)
        return self.columns | {"t1": t1, "t2": t2}


@dataclass(frozen=True)
class HitTable:
    """Columns with the times as stored, of hits that may pair with each other."""

    columns: Mapping[str, Array]
    clock: Clock

    def __len__(self) -> int:
        return len(self.columns["time"])

    def take(self, rows: Array | slice) -> "HitTable":
        return HitTable({name: column[rows] for name, column in self.columns.items()}, self.clock)

    def elapsed(self, later: Array | slice, earlier: Array | slice) -> Floats:
        """The time in ns between two sets of rows, subtracted before any rounding."""
        time, fraction = self.columns["time"], self.columns.get("time_fraction")
        counts = self.clock.difference(time[later], time[earlier])
        if fraction is not None:
            counts += fraction[later] - fraction[earlier]
        with np.errstate(over="ignore"):  # a marker such as 1e308 is then infinitely far
            return counts * self.clock.unit

    def expected_between(self, later: Array | slice, earlier: Array | slice) -> Floats:
        """Likewise for the column ``expected``, which does not wrap."""
        expected = self.columns["expected"]
        return Clock().difference(expected[later], expected[earlier]) * self.clock.unit

    def in_group(self, group: Array) -> Floats:
        """The time in ns from the first row of each hit's group, as ``blocks`` numbers them."""
        return self.elapsed(slice(None), np.flatnonzero(run_starts(group))[group])

    def blocks(self) -> Iterator[tuple["HitTable", Array]]:
        """Whole events, each block with its own counted from 0. Without events, all is one."""
        if (events := self.columns.get("event")) is None:
            yield self, np.broadcast_to(0, len(self))
            return
        order = sorting([events])
        starts = run_starts(events if order is None else events[order])
        edges = np.append(np.flatnonzero(starts), len(self))
        at = 0
        while at < len(edges) - 1:
            end = max(at + 1, int(np.searchsorted(edges, edges[at] + BLOCK, "right")) - 1)
            group = np.repeat(np.arange(end - at), np.diff(edges[at : end + 1]))
            rows = slice(edges[at], edges[end])
            yield self.take(rows if order is None else order[rows]), group
            at = end

    def pair_columns(self, first: Array, second: Array, given: dict[str, Array]) -> PairTable:
        """The ``given`` columns of these pairs of rows, in ns, and the rest from the hits."""
        channel, time, clock = self.columns["channel"], self.columns["time"], Clock()
        table = {"ch1": channel[first], "ch2": channel[second]}
        if "t1" not in given and "time_fraction" in self.columns:
            table |= {"t1": np.zeros(len(first)), "t2": self.elapsed(second, first)}
        elif "t1" not in given:  # the checks learn more from the times as they were stored
            table, clock = table | {"t1": time[first], "t2": time[second]}, self.clock
        if (charge := self.columns.get("charge")) is not None:
            table |= {"q1": charge[first], "q2": charge[second]}
        if (by := self.columns.get("by")) is not None:
            table["by"] = np.minimum(by[first], by[second])
        table |= given if "event" in given else {"event": self.columns["event"][first], **given}
        table = {name: table[name] for name in _COLUMNS if name in table}
        if (place := self.columns.get("place")) is not None:
            table |= {"place1": place[first], "place2": place[second]}
        return PairTable(table, clock)


class EventNumbers:
    """Numbers events one after the other, where they have no labels or those may repeat."""

    def __init__(self, first: int, *, afresh: bool) -> None:
        self._next, self._afresh = first, afresh

    def number(self, hits: HitTable, group: Array) -> HitTable:
        """With a new event for each group."""
        events = self._next + group
        self._next = int(events[-1]) + 1
        return HitTable({**hits.columns, "event": events}, hits.clock)

    def label(self, hits: HitTable, group: Array) -> HitTable:
        """Of hits whose groups are their own events."""
        return self.number(hits, group) if self._afresh else hits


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
class Tally:
    """Counts the hits, the pairs, and the hits that are in none."""

    hits: int = 0
    pairs: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    # Warnings, and the pairs that bear each out.
    doubts: Counter[str] = field(default_factory=Counter)
    # A channel that the detector lacks.
    stranger: Any = None

    def add(self, other: "Tally") -> None:
        self.hits += other.hits
        self.pairs += other.pairs
        self.rejected.update(other.rejected)
        self.doubts.update(other.doubts)
        self.stranger = other.stranger if self.stranger is None else self.stranger

    def reject(self, left: Array, reasons: Mapping[str, Array]) -> Array:
        """Count each hit that is left under its first reason, and return those with none."""
        for reason, mask in reasons.items():
            self.rejected[reason] += int(np.count_nonzero(left & mask))
            left = left & ~mask
        return left


# Matches one block of hits, on any thread.
Job: TypeAlias = Callable[[Tally], Iterator[PairTable]]


class Matcher(Protocol):
    """A way to pair hits: by a window of time, or by a geometry."""

    # The hits' columns that it needs besides channel and time.
    needs: tuple[str, ...]

    def jobs(self, hits: HitTable, numbers: EventNumbers) -> Iterator[Job]: ...

    def warnings(self, tally: Tally) -> list[str]: ...
