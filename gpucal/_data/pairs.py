"""Pairs of correlated hits, in the compact form that the back ends hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.origin import Origin

OPTIONAL_COLUMNS = ("d1", "d2", "q1", "q2", "weight", "event")


@dataclass(frozen=True, eq=False, repr=False)
class PackedPairs:
    """Pairs with discrepancy Δ = t1 − t2 − s12, in ns."""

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

    def select(self, rows: Array | slice) -> PackedPairs:
        """Some of the rows, over the same channels."""
        return replace(
            self,
            first=self.first[rows],
            second=self.second[rows],
            delta=self.delta[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def keep(self, usable: Array, reason: str) -> PackedPairs:
        """Without the other rows, which are counted, and without channels left with no pair."""
        lost = len(self) - int(np.count_nonzero(usable))
        if not lost:
            return self
        kept = self.select(usable)
        present = np.zeros(len(self.channels), bool)
        present[kept.first] = present[kept.second] = True
        rows = (np.cumsum(present) - 1).astype(self.first.dtype)
        return replace(
            kept,
            channels=self.channels[present],
            first=rows[kept.first],
            second=rows[kept.second],
            dropped=dict(Counter(self.dropped) + Counter({reason: lost})),
            origin=self.origin.keep(usable),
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
