"""What a map of crates and boards adds to the findings."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._data.channels import find_channels
from gpucal._data.units import UnitMap
from gpucal._solver.problem import sums_by


def unmapped(evidence: Evidence) -> Finding | None:
    units = evidence.outcome.given.units
    if units is None or (units[0] >= 0).all():
        return None
    return Finding(
        "unmapped",
        "the map lacks {channels}, so each is fitted by itself; add them to the map",
        worst_first(units[0] < 0, evidence.problem.counts),
        status=None,
    )


def with_unit_names(entry: dict[str, Any], unit_map: UnitMap, channels: Array) -> dict[str, Any]:
    """Name the units in which a finding has most of the ``channels``, unless that is everywhere."""
    is_concerned = np.zeros(len(channels), bool)
    rows = find_channels(channels, entry["channels"]) if entry["channels"] else np.empty(0, int)
    is_concerned[rows[rows >= 0]] = True
    if is_concerned.all():
        return entry
    names = []
    for level, units in zip(unit_map.levels, unit_map.units_of(channels) + 1, strict=True):
        found = sums_by(units, is_concerned)
        # An outer unit is to blame only if its inner ones are, nearly all.
        share = 0.5 if level is unit_map.levels[-1] else 0.9
        at_fault = (found > share * np.bincount(units)) & (found > 1)
        at_fault[0] = False
        names += [f"{level.name} {name}" for name in level.names[np.flatnonzero(at_fault) - 1]]
        is_concerned &= ~at_fault[units]
    if not names:
        return entry
    return entry | {"units": names, "text": f"{some_of(names)}: {entry['text']}"}
