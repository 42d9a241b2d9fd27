"""Checks that a map of crates and boards makes possible."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._checks.changes import REMEDY, scatter_of_slices
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._data.channels import find_channels
from gpucal._data.units import UnitMap
from gpucal._machines.vectors import summed
from gpucal._solver.problem import reciprocal, sums_by

# χ² beyond what the luckiest of all units or channels reaches.
_CLEAR = 14.0
# A unit's change matters from this RMS, and a channel's own move from this size, over a pair's σ.
_UNIT_MATTERS, _CHANNEL_MATTERS = 0.05, 0.3
# A partner takes on less than this share of a culprit's χ².
_ECHO = 0.3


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


def changing_units(evidence: Evidence) -> Finding | None:
    """A board's jump shows in its channels together, long before it does in any one of them."""
    levels, sums = evidence.outcome.levels, evidence.fit.sums
    if not levels or not evidence.problem.cuts or evidence.spread < NEGLIGIBLE:
        return None
    members = levels[-1].members
    by_unit = evidence.problem.keys(members)
    weight, pull = ([by_unit.sums(vector) for vector in sliced] for sliced in sums[:2])
    own = sums_by(members, evidence.fit.square) * reciprocal(sums_by(members, evidence.fit.signal))
    variance = np.maximum(own, evidence.fit.variance) * evidence.sharing
    surprise = scatter_of_slices(weight, pull, variance, least=_UNIT_MATTERS * evidence.core)
    is_clear = surprise > max(2 * math.log(len(surprise)) + _CLEAR, _ECHO * surprise.max())
    is_clear &= np.bincount(members) > 1
    if not is_clear.any():
        return None
    return Finding(
        "offsets_change",
        f"the offsets of {{channels}} change together against the others, so no one constant is "
        f"right; {REMEDY}",
        worst_first(is_clear[members], surprise[members]),
    )


def moved_within_unit(evidence: Evidence) -> Finding | None:
    """With --only, a channel's own pairs may contradict the constant that it keeps."""
    if not evidence.settings.only:
        return None
    fit, counts = evidence.fit, evidence.problem.counts
    shift = np.asarray(summed(fit.sums.pulls)) * reciprocal(evidence.fit.weight)
    # The kept constants have errors of their own, which all channels show alike.
    usual = float(np.median(shift**2 - 0.455 * evidence.own_errors**2)) / 0.455
    chi_square = shift**2 / (evidence.own_errors**2 + max(usual, 0))
    luckiest = 2 * math.log(evidence.size)
    moved = (chi_square > luckiest + _CLEAR / 2) & (
        np.abs(shift) > _CHANNEL_MATTERS * evidence.core
    )
    # A robust fit takes the pairs of a far channel for background.
    expected = evidence.signal_share * counts
    moved |= (fit.signal < expected / 4) & (expected > THIN_PAIRS * evidence.sharing)
    if not (moved := moved & (counts > 2)).any():
        return None
    return Finding(
        "moved_within_unit",
        "the pairs of {channels} disagree with their kept constants, so they are noisy or have "
        "moved within their unit; calibrate without --only",
        worst_first(moved, chi_square),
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
