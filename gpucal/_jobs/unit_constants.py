"""What a map adds to a calibration: units, and constants for channels that have no pairs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import counted, some_of
from gpucal._checks.culprits.together import MEASURED_UNITS
from gpucal._checks.findings import entry
from gpucal._checks.shifts import against_majority
from gpucal._data.calibration import Calibration
from gpucal._data.channels import common_channels, find_channels
from gpucal._data.units import Level, UnitMap, UnitShifts
from gpucal._solver.levels.result import LevelFit
from gpucal._solver.problem import reciprocal
from gpucal._solver.solve import Outcome

_FILLERS: dict[str, Any] = {
    **dict.fromkeys(("offsets", "errors", "walk_scales"), np.nan),
    **{"pairs": 0, "groups": -1, "status": "dead"},
}
# Errors by which a unit must have moved to be listed.
_MOVED = 5.0


def with_channels(result: Calibration, expected: Array) -> Calibration:
    """Add a row without a constant for each expected channel that the result lacks."""
    live, dead = common_channels(
        [result.channels, expected[find_channels(result.channels, expected) < 0]]
    )
    channels = np.concatenate([live, dead])
    order = np.argsort(channels, kind="stable")
    columns: dict[str, Any] = {
        name: np.concatenate([column, np.full(len(dead), filler)])[order]
        for name, filler in _FILLERS.items()
        if (column := getattr(result, name)) is not None
    }
    return replace(result, channels=channels[order], **columns)


class Inheritance(NamedTuple):
    """What each channel would inherit from the innermost unit around it that has pairs."""

    # NaN without such a unit. The variance includes the spreads of the levels within that unit.
    total: Floats
    variance: Floats
    # The row of one of that unit's fitted channels, or −1; and whether it is an innermost unit.
    relative: Array
    is_innermost: Array


class UnitMembership:
    """Which fitted units some channels belong to, whether or not they have pairs."""

    def __init__(self, outcome: Outcome, unit_map: UnitMap, channels: Array) -> None:
        self._outcome, self._map = outcome, unit_map
        # Each channel's row in the fit, and its node in each level; or −1.
        self.rows = find_channels(outcome.fit.problem.channels, channels)
        assert outcome.given.units is not None
        self._unit_nodes = [
            _largest_nodes(*of_level)
            for of_level in zip(unit_map.levels, outcome.levels, outcome.given.units, strict=True)
        ]
        self.nodes = [
            np.where(self.rows >= 0, level.members[self.rows], np.r_[nodes, -1][units])
            for level, nodes, units in zip(
                outcome.levels, self._unit_nodes, unit_map.units_of(channels), strict=True
            )
        ]

    def inheritance(self) -> Inheritance:
        total, variance = np.full((2, len(self.rows)), np.nan)
        relative = np.full(len(self.rows), -1)
        for level, nodes in zip(self._outcome.levels, self.nodes, strict=True):
            known = nodes >= 0
            total = np.where(known, level.totals[nodes], total)
            wider = variance + np.nan_to_num(level.spread) ** 2
            variance = np.where(known, level.total_errors[nodes] ** 2, wider)
            relative = np.where(known, level.first[nodes], relative)
        return Inheritance(total, variance, relative, self.nodes[-1] >= 0)

    def units(self, group_shift: Floats) -> dict[str, UnitShifts]:
        """Those with pairs. A shift of each fitted channel's group goes to the outermost ones."""
        units: dict[str, UnitShifts] = {}
        for level, fitted, nodes in zip(
            self._map.levels, self._outcome.levels, self._unit_nodes, strict=True
        ):
            names, nodes = level.names[nodes >= 0], nodes[nodes >= 0]
            shifts = fitted.parts[nodes] + (0 if units else group_shift[fitted.first[nodes]])
            units[level.name] = UnitShifts(names, shifts, fitted.part_errors[nodes])
        return units

    def moved(self, shifts: Floats) -> list[dict[str, Any]]:
        """The innermost units whose nodes have clear ``shifts``, the farthest first."""
        level, fitted, nodes = self._map.levels[-1], self._outcome.levels[-1], self._unit_nodes[-1]
        shifts, errors = shifts[nodes], fitted.total_errors[nodes]
        units = np.flatnonzero((nodes >= 0) & (np.abs(shifts) > _MOVED * errors))
        return [
            {"level": level.name, "name": str(level.names[unit])}
            | {"shift": float(shifts[unit]), "error": float(errors[unit])}
            for unit in units[np.argsort(-np.abs(shifts[units]))]
        ]

    def measured(self) -> dict[str, list[Any]]:
        """The innermost units with pairs: their names, a channel of each, and their errors."""
        level, fitted, nodes = self._map.levels[-1], self._outcome.levels[-1], self._unit_nodes[-1]
        names, nodes = level.names[nodes >= 0].tolist(), nodes[nodes >= 0]
        # Any channel of the start will do, since those move as one.
        is_new = np.isnan(self._outcome.given.start)
        order = np.argsort(is_new, kind="stable")
        first = order[np.unique(fitted.members[order], return_index=True)[1][nodes]]
        return {
            "names": [f"{level.name} {name}" for name in names],
            "channels": self._outcome.fit.problem.channels[first].tolist(),
            "errors": fitted.total_errors[nodes].tolist(),
        }


def _largest_nodes(level: Level, fitted: LevelFit, units: Array) -> Array:
    """For each unit of the map. One that spans several groups has a node in each."""
    order = np.argsort(np.bincount(fitted.members)[fitted.members], kind="stable")
    nodes = np.full(len(level.names) + 1, -1)
    nodes[units[order]] = fitted.members[order]
    return nodes[:-1]


def with_inherited(result: Calibration, outcome: Outcome, unit_map: UnitMap) -> Calibration:
    """Every mapped channel gets a row, and if need be the constant of its unit."""
    fitted, prior = result, outcome.fit.state.prior
    assert prior
    result = with_channels(result, unit_map.channels)
    membership = UnitMembership(outcome, unit_map, result.channels)
    found = membership.inheritance()
    inherits = (membership.rows < 0) & (found.relative >= 0)
    groups = np.where(inherits, fitted.groups[found.relative], result.groups)
    offsets = np.where(inherits, found.total, result.offsets)
    # A group without a reference averages zero, over its inherited channels too.
    means = np.bincount(groups + 1, np.nan_to_num(offsets)) * reciprocal(np.bincount(groups + 1))
    means[1:] *= outcome.references.per_group == 0
    columns: dict[str, Any] = {}
    if result.errors is not None:
        errors = np.sqrt(found.variance + np.nan_to_num(prior.spreads[0]) ** 2)
        columns["errors"] = np.where(inherits, errors, result.errors)
    if result.walk_scales is not None:
        columns["walk_scales"] = np.where(inherits, 1.0, result.walk_scales)
    return replace(
        result,
        offsets=offsets - means[groups + 1],
        groups=groups,
        status=np.where(inherits, "inherited", result.status),
        units=membership.units(-means[fitted.groups + 1]),
        **columns,
    )


def _shifts_since_old(outcome: Outcome) -> tuple[Floats, Floats]:
    """Each innermost node's shift at the start of the data, and the zero that it is counted from.

    The fit's zero is the mean shift. Where most units of a group stood still, it is theirs.
    """
    level, references = outcome.levels[-1], outcome.references
    shifts, group = level.totals, references.group[level.first]
    if course := outcome.course:
        rows = course.timeline.nodes.rows(course.timeline.changing)[:, level.first]
        shifts = shifts + np.r_[course.values[:, 0], 0][rows].sum(axis=0)
    known, tolerance = level.pairs > 0, _MOVED * level.total_errors
    aligned = against_majority(shifts, group, known, tolerance)
    still, all_known = (
        np.bincount(group, one) for one in (known & (abs(aligned) < tolerance), known)
    )
    has_majority = (2 * still > all_known) & (references.per_group == 0)
    zero = (shifts - aligned) * has_majority[group]
    return shifts - zero, zero


def with_units_moved(
    result: Calibration, outcome: Outcome, unit_map: UnitMap, old: Calibration
) -> tuple[Calibration, dict[str, Any], list[dict[str, Any]]]:
    """The old constants, each moved with its unit; entries for the summary; and any findings."""
    fitted, result = result, with_channels(result, old.channels)
    membership = UnitMembership(outcome, unit_map, result.channels)
    rows = find_channels(old.channels, result.channels)
    found, kept = membership.inheritance(), (rows >= 0) & np.isfinite(old.offsets[rows])
    members, (shifts, zeros) = outcome.levels[-1].members, _shifts_since_old(outcome)
    zero = np.r_[zeros[members], 0]
    result = replace(result, offsets=result.offsets - zero[membership.rows])
    columns: dict[str, Any] = {
        "offsets": old.offsets[rows] + np.nan_to_num(found.total) - zero[found.relative],
        "groups": old.groups[rows],
    }
    if result.errors is not None:
        before = 0.0 if old.errors is None else np.nan_to_num(old.errors[rows])
        unknown = np.nansum([level.spread**2 for level in outcome.levels])
        columns["errors"] = np.sqrt(before**2 + np.nan_to_num(found.variance, nan=unknown))
    columns = {name: np.where(kept, new, getattr(result, name)) for name, new in columns.items()}
    if old.walk is not None:
        columns["walk"] = old.walk
        if old.walk_scales is not None:
            columns["walk_scales"] = np.where(kept, old.walk_scales[rows], 1.0)
    elif result.walk_scales is not None:
        columns["walk_scales"] = np.nan_to_num(result.walk_scales, nan=1.0)

    # A channel without pairs shares the doubts that all of its unit's channels are under.
    is_doubted = np.bincount(members, fitted.status == "ok") == 0
    shared = np.where(is_doubted[membership.nodes[-1]], fitted.status[found.relative], "ok")
    status = np.where(kept & (membership.rows < 0), shared, result.status)
    status = np.where(kept & (status == "ok"), old.status[rows], status)
    # Each new group lies within one old one, as a rule. Only the largest of them keeps its zero.
    new_group = np.where(found.is_innermost, fitted.groups[found.relative], -1)
    columns["groups"], is_tied = _old_groups(new_group, np.where(kept, old.groups[rows], -1))
    is_alone = np.bincount(members, outcome.levels[-1].pairs[members]) == 0
    loose = kept & (~is_tied | is_alone[membership.nodes[-1]])
    status = np.where(loose, "suspect", status)
    result = replace(
        result,
        status=status,
        speed=old.speed or result.speed,
        units=membership.units(-zero),
        **columns,
    )
    summary = {"moved": membership.moved(shifts), MEASURED_UNITS: membership.measured()}
    return result, summary, _unmeasured(result.channels[loose])


def _old_groups(new: Array, old: Array) -> tuple[Array, Array]:
    """Each channel's old group, or else that of its new partners; and whether it is in the
    largest new group within that."""
    both = (new >= 0) & (old >= 0)
    keys, sizes = np.unique(np.array([old[both], new[both]]), axis=1, return_counts=True)
    olds, news = keys[:, np.argsort(sizes, kind="stable")]
    largest, usual = np.full(old.max() + 2, -2), np.r_[old.max() + 1 + np.arange(new.max() + 1), -1]
    largest[olds], usual[news] = news, olds
    return np.where(old >= 0, old, usual[new]), largest[old] == new


def _unmeasured(channels: Array) -> list[dict[str, Any]]:
    text = (
        f"no pairs tie the units of {counted(len(channels), 'channel')} ({some_of(channels)}) to "
        "the others, so they may have moved unseen; use pairs that include them"
    )
    return [entry("unit_unmeasured", text, channels.tolist())] * bool(len(channels))
