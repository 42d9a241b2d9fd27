"""A ``Term`` as the loops take it, with the proof that its unknowns exist."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.model import Curve, Term
from gpucal._machines.machine import Record, Resident
from gpucal._machines.tables import SumTable

# Whole numbers up to this are exact in the float32 that holds a place.
_MOST_PLACES = 1 << 24


class HeldTerm(NamedTuple):
    record: Record
    # It reads and adds to the unknowns from ``lowest`` up to ``end``.
    lowest: int
    end: int
    sums: SumTable


def hold_terms(pairs: HeldPairs, terms: tuple[Term, ...]) -> list[HeldTerm]:
    """Terms that have the same ``Curve`` object share its values at the pairs."""
    uses: dict[int, int] = {}

    def on_curve(curve: Curve, column: str) -> Resident:
        return pairs.on_curve(uses.setdefault(id(curve), len(uses)), curve, column)

    return [_hold(pairs, term, on_curve) for term in terms]


def _hold(pairs: HeldPairs, term: Term, on_curve: Callable[[Curve, str], Resident]) -> HeldTerm:
    fields: dict[str, Any] = {"last_place": 0, "mixes": False}
    starts = np.atleast_1d(term.start)
    is_used = (starts >= 0) | (not term.stepped)
    lowest, end = int(starts[is_used].min()), int(starts.max()) + 1
    if isinstance(term.start, np.ndarray):
        fields["starts"] = pairs.machine.vector(np.where(is_used, starts - lowest, -1), np.int32)
    curves = {"slope": term.slope}
    if term.place is not None and term.place.values.any():
        if not 0 <= term.place.values.min() <= term.place.values.max() <= _MOST_PLACES:
            raise ValueError(f"a term's places must be from 0 to {_MOST_PLACES}")
        highest = math.ceil(term.place.values.max())
        fields = fields | {"last_place": highest - (not term.stepped), "mixes": not term.stepped}
        curves["place"], end = term.place, end + highest
    if lowest < 0 or end >= 2**31:
        raise ValueError(f"a term cannot have the unknowns {lowest} to {end}")
    for name, curve in curves.items():
        if curve is not None:
            for hit, column in enumerate(term.columns, 1):
                fields[f"{name}{hit}"] = on_curve(curve, column)
    sums = pairs.new_table(end - lowest, 1)
    record = pairs.machine.record(
        "Term", rows=pairs.rows, channels=pairs.channels, lowest=lowest, sums=sums.record, **fields
    )
    return HeldTerm(record, lowest, end, sums)
