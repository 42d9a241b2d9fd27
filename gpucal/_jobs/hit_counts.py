"""What became of the hits that ``apply`` was given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._data.intervals import Intervals
from gpucal._data.pairs import CUTS, describe_dropped
from gpucal._reading.rows import Rows
from gpucal._store.files import STATUSES

# Of a hit's constant, by its code. A hit with two constants has the larger code.
STATUS_NAMES = np.array([*STATUSES, "uncorrected"])
_UNCORRECTED = len(STATUSES)


def status_codes(statuses: Array) -> Array:
    """With one more at the end, for a hit without a constant."""
    codes = np.full(len(statuses) + 1, _UNCORRECTED, np.uint8)
    for code, name in enumerate(STATUSES):
        codes[:-1][statuses == name] = code
    return codes


@dataclass
class HitCounts:
    """How many hits were corrected, by what kind of constant, and why the others were not."""

    intervals: Intervals | None
    hits: int = 0
    # The uncorrected hits by reason, and the corrected ones by the status of their constant.
    reasons: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    # The channels without a constant, and the extremes of the values outside every interval.
    unknown: set[int | str] = field(default_factory=set)
    outside: list[Any] = field(default_factory=list)

    def note_outside(self, values: Array) -> None:
        self.outside += [values.min(), values.max()] if len(values) else []

    def add(self, status: Array, rows: Rows) -> Array:
        """Count a chunk. Returns its codes, with the uncorrected hits marked."""
        if rows.unusable is not None:
            status = np.where(rows.unusable, _UNCORRECTED, status)
        self.hits += len(status)
        self.reasons += rows.dropped
        self.statuses += Counter(dict(zip(STATUSES, np.bincount(status).tolist(), strict=False)))
        return status

    @classmethod
    def total(cls, parts: Sequence[HitCounts]) -> HitCounts:
        return cls(
            intervals=parts[0].intervals,
            hits=sum(part.hits for part in parts),
            reasons=sum((part.reasons for part in parts), Counter()),
            statuses=sum((part.statuses for part in parts), Counter()),
            unknown={channel for part in parts for channel in part.unknown},
            outside=[value for part in parts for value in part.outside],
        )

    def summary(self, warnings: Sequence[str]) -> dict[str, Any]:
        warnings, left = [*warnings], self.reasons.total()
        if unasked := {why: count for why, count in self.reasons.items() if why not in CUTS}:
            warnings.append(
                f"{sum(unasked.values()):,} of {self.hits:,} hits are left uncorrected: "
                + describe_dropped(unasked)
            )
        if self.intervals and self.outside:
            warnings.append(self.intervals.explain_outside(np.array(self.outside)))
        if unknown := sorted(self.unknown, key=lambda channel: (isinstance(channel, str), channel)):
            shown = ", ".join(map(str, unknown[:10])) + ", ..." * (len(unknown) > 10)
            warnings.append(f"channels without a constant ({len(unknown):,}): {shown}")
        return {
            "hits": self.hits,
            "corrected": self.hits - left,
            "uncorrected": left,
            "not_ok": self.statuses.total() - self.statuses["ok"],
            "status": dict(self.statuses),
            "reasons": dict(self.reasons),
            "channels_without_constant": len(unknown),
            "warnings": list(dict.fromkeys(warnings)),
        }
