"""One thing that is wrong, and its place in a summary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._checks.culprits.lineup import Lineup, Span
from gpucal._checks.findings import entry

# For each code, in the order of a summary: what to do about it.
_REMEDIES = {
    "moved": "The earlier constants no longer hold there: calibrate again",
    "silent": "Look for dead, masked or unplugged channels",
    "noisy": "Look for noise there, and mend those channels or leave them out with --exclude",
}
_NAMED = 3


@dataclass(frozen=True)
class Culprit:
    code: str
    # For instance "slot 0/5 (256 channels)" and "moved by +2.5 ± 0.01 ns".
    where: str
    what: str
    rows: Array
    # The unit of the map, if it is a whole one.
    unit: str | None
    # Ranks the culprits of one code.
    harm: float
    shift: float | None = None
    error: float | None = None

    @classmethod
    def of(
        cls, code: str, lineup: Lineup, span: Span, what: str, harm: float, **size: float
    ) -> Culprit:
        unit = None if span.level is None else lineup.unit_name(span)
        return cls(code, lineup.describe(span), what, lineup.rows[span.places], unit, harm, **size)

    def entry(self, channels: Array) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("code", "where", "what", "unit")}
        size = {"shift": self.shift, "error": self.error}
        return fields | size | {"channels": channels[self.rows].tolist()}


def ranked(culprits: Iterable[Culprit]) -> list[Culprit]:
    return sorted(culprits, key=lambda one: (list(_REMEDIES).index(one.code), -one.harm))


def verdicts(culprits: Sequence[Culprit], size: int) -> Array:
    """For each channel, the code of the culprit that it is part of, or "ok"."""
    codes = np.full(size, "ok", "U11")
    for culprit in culprits:
        codes[culprit.rows] = culprit.code
    return codes


def culprit_findings(culprits: Sequence[Culprit], channels: Array) -> Iterator[dict[str, Any]]:
    """One finding for each code."""
    for code, remedy in _REMEDIES.items():
        if some := [culprit for culprit in culprits if culprit.code == code]:
            text = "; ".join(f"{one.where} {one.what}" for one in some[:_NAMED])
            text += f"; and {len(some) - _NAMED:,} more" * (len(some) > _NAMED)
            ids = channels[np.concatenate([one.rows for one in some])].tolist()
            units = [one.unit for one in some if one.unit]
            yield entry(code, f"{text}. {remedy}", ids) | {"units": units}
