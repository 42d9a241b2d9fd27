"""Pairs of correlated hits, in the compact form that the back ends hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.origin import Origin
from gpucal._machines.cuda import Cuda, DeviceArray
from gpucal._machines.machine import is_constant
from gpucal._machines.rows import pick

OPTIONAL_COLUMNS = ("d1", "d2", "q1", "q2", "weight", "event")
NARROW_CHANNELS = 1 << 16
# Of a packed pair or hit: two 16-bit channels and Δ; and the most for an optional column.
BYTES_PER_ROW, BYTES_PER_COLUMN = 12, 8
# Every run has hits that are in no pair for these reasons. They are counted, but need no warning.
NO_PARTNER, AMBIGUOUS, LATER_HIT = "no partner", "ambiguous", "later hit of a channel"
TOO_FEW_HITS = "too few in their event"
_ORDINARY = NO_PARTNER, AMBIGUOUS, LATER_HIT, TOO_FEW_HITS
# Nor do the cuts that the user asked for.
CUT, EXCLUDED, TOO_FAINT = "cut by --where", "excluded channel", "below --min-charge"
BELOW_THRESHOLD = "below the charge threshold"
CUTS = CUT, EXCLUDED, TOO_FAINT, BELOW_THRESHOLD
FILES_APART = "Hits of different files pair only with --merge-files"


def index_type(channels: int) -> type[np.unsignedinteger[Any]]:
    """The narrowest type that the loops take as a channel's row."""
    return np.uint16 if channels <= NARROW_CHANNELS else np.uint32


@dataclass(frozen=True, eq=False, repr=False)
class PackedPairs:
    """Pairs with discrepancy Δ = t1 − t2 − s12, in ns.

    The arrays that have a row for each pair are all on the host, or all ``DeviceArray`` on ``gpu``.
    """

    # The sorted IDs, and each pair's two rows in them.
    channels: Array
    first: Array
    second: Array
    delta: Floats
    # The optional columns, and "s12" in ns.
    columns: dict[str, Array] = field(default_factory=dict)
    # The step of the clock in ns, which a varying s12 hides in Δ; zero if none shows.
    tick: float = 0.0
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)

    def __len__(self) -> int:
        return len(self.delta)

    @property
    def gpu(self) -> Cuda | None:
        delta: Any = self.delta
        return delta.gpu if isinstance(delta, DeviceArray) else None

    def mapped(self, change: Callable[[Any], Any]) -> PackedPairs:
        """With a change to every array that has a row for each pair."""
        return replace(
            self,
            first=change(self.first),
            second=change(self.second),
            delta=change(self.delta),
            columns={name: change(column) for name, column in self.columns.items()},
        )

    def on_host(self) -> PackedPairs:
        return self.mapped(np.asarray) if self.gpu else self

    def select(self, rows: Array | slice) -> PackedPairs:
        """Some of the rows, over the same channels, on the host."""
        return self.mapped(lambda column: select_rows(column, rows))

    def channel_columns(self) -> dict[str, Array]:
        """``ch1`` and ``ch2`` as IDs, for pairs on the host."""
        return {"ch1": self.channels[self.first], "ch2": self.channels[self.second]}

    def boundary(self, row: int) -> int:
        """The first row from this one on at which a part may begin."""
        return row

    def part(self, rows: slice) -> PackedPairs:
        """The rows from one boundary to another."""
        return self.select(rows)

    def checked(self) -> PackedPairs:
        """In the form that compiled loops trust. A caller may have changed a ``Pairs``."""
        if self.gpu:  # only the loops have written there
            return self
        delta = np.require(self.delta, np.float64, ("C", "A"))
        ends = {"first": np.asarray(self.first), "second": np.asarray(self.second)}
        for name, column in {"delta": delta, **ends, **self.columns}.items():
            if column.shape != (len(delta),):
                raise InputError(f"{len(delta):,} pairs have a {name} of shape {column.shape}")
        for name, rows in ends.items():
            if rows.dtype.kind not in "iu" or not _all_below(rows, len(self.channels)):
                raise InputError(
                    f"the pairs' {name} must hold rows of their {len(self.channels):,} channels"
                )
        dtype = index_type(len(self.channels))
        first, second = (np.require(rows, dtype, ("C", "A")) for rows in ends.values())
        return replace(self, first=first, second=second, delta=delta)

    def keep(self, usable: Array, reason: str) -> PackedPairs:
        """Without the other rows, which are counted, and without channels left with no pair."""
        if usable.all():
            return self
        kept = self.select(usable)
        present = np.zeros(len(self.channels), bool)
        present[kept.first] = present[kept.second] = True
        rows = (np.cumsum(present) - 1).astype(self.first.dtype)
        kept = replace(kept, first=rows[kept.first], second=rows[kept.second])
        return self.reduced_to(kept, present, reason, self.origin.keep(usable))

    def reduced_to(
        self, kept: PackedPairs, present: Array, reason: str, origin: Origin
    ) -> PackedPairs:
        """``kept`` has some of these rows, renumbered for the channels that are ``present``."""
        dropped = Counter(self.dropped) + Counter({reason: len(self) - len(kept)})
        return replace(kept, channels=self.channels[present], dropped=dict(dropped), origin=origin)


def select_rows(column: Array, rows: Array | slice) -> Array:
    """column[rows] on the host. A constant stays one value."""
    if isinstance(rows, slice) or not is_constant(column):
        return pick(column, rows)
    count = int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows)
    return np.broadcast_to(pick(column, slice(1)), count)


def _all_below(rows: Array, limit: int) -> bool:
    return not len(rows) or bool(rows.max() < limit and (rows.dtype.kind == "u" or rows.min() >= 0))


def describe_dropped(dropped: Mapping[str, int]) -> str:
    """For instance "3 self-pair, 1 non-finite"."""
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())


def dropped_warnings(dropped: Mapping[str, int]) -> list[str]:
    dropped = {reason: count for reason, count in dropped.items() if reason not in _ORDINARY + CUTS}
    total = sum(dropped.values())
    return [f"dropped {total:,} of the rows: {describe_dropped(dropped)}"] if total else []


def no_pairs_error(
    inputs: tuple[str, ...], dropped: Mapping[str, int], hints: Iterable[str] = ()
) -> InputError:
    where = f"{', '.join(inputs)}: " if inputs else ""
    why = f" (dropped: {describe_dropped(dropped)})" if dropped else ""
    apart = f". {FILES_APART}" * (len(inputs) > 1 and NO_PARTNER in dropped)
    return InputError("; ".join([f"{where}no usable pairs{why}{apart}", *dict.fromkeys(hints)]))
