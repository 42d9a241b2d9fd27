"""What ``by`` adds to a calibration: intervals, their constants, and a list of the changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.findings import Spell
from gpucal._data.calibration import Calibration, with_intervals
from gpucal._data.channels import find_channels
from gpucal._data.intervals import Intervals, Stretches
from gpucal._data.units import UnitMap
from gpucal._jobs.unit_constants import UnitMembership
from gpucal._solver.changes.result import Course
from gpucal._solver.problem import reciprocal
from gpucal._solver.solve import Outcome

_MOST_CELLS = 1 << 22


def listed_changes(outcome: Outcome, unit_map: UnitMap | None) -> list[dict[str, Any]]:
    """In the order in which they begin."""
    assert outcome.course is not None
    timeline, units = outcome.course.timeline, outcome.given.units
    nodes, atoms, listed = timeline.nodes, timeline.atoms, []
    first_channels = np.unique(nodes.members, return_index=True)[1] % nodes.members.shape[1]
    for change in sorted(outcome.course.changes, key=lambda change: change.first):
        layer, row = int(nodes.layer[change.node]), first_channels[change.node]
        level, name = "channel", outcome.fit.problem.channels[row].item()
        if layer and unit_map and units is not None and units[-layer, row] >= 0:
            mapped = unit_map.levels[-layer]
            level, name = mapped.name, str(mapped.names[units[-layer, row]])
        span = {"at": atoms.lowest[change.first].item()}
        if change.kind == "drift":
            span["until"] = atoms.highest[change.last].item()
        sizes = {"shift": float(change.shift), "error": change.error}
        listed.append({"level": level, "name": name, "kind": change.kind, **span, **sizes})
    return listed


def with_changes(
    result: Calibration,
    outcome: Outcome,
    unit_map: UnitMap | None,
    column: str,
    spells: Sequence[Spell],
) -> Calibration:
    course, rows = outcome.course, find_channels(outcome.fit.problem.channels, result.channels)
    assert course is not None
    atoms = course.timeline.atoms
    table_rows = _table_rows(course, outcome, unit_map, result.channels, rows)
    anchors = _anchors(course, outcome, result.groups, rows)
    in_spells = [np.where(np.isin(rows, spell.rows), 0, -1) for spell in spells]
    anchored = np.where(np.isin(result.groups, [*anchors]), result.groups, -1)
    keys, layers = np.vstack([table_rows, *in_spells, anchored]), len(table_rows)
    changing = np.flatnonzero((keys >= 0).any(axis=0) & np.isfinite(result.offsets))
    # Channels of the same changing units share one profile.
    profiles, profile = np.unique(keys[:, changing], axis=1, return_inverse=True)
    profile = profile.ravel()  # NumPy 2.0.0 gives it two dimensions

    def summed(table: Array, rows: Array) -> Floats:
        return np.asarray(np.vstack([table, np.zeros(len(atoms))])[rows].sum(axis=0))

    shifts, variances = (
        summed(table, profiles[:layers]) for table in (course.values, course.variances)
    )
    status = np.where(summed(course.unsure, profiles[:layers]) > 0, "thin", "ok").astype("U7")
    for spell, concerned in zip(spells, profiles[layers:-1], strict=True):
        status[concerned == 0, spell.first : spell.last + 1] = "suspect"
    for group, held in anchors.items():  # a reference has its value in every interval
        shifts[profiles[-1] == group] -= summed(course.values, held).mean(axis=0)
        variances[profiles[-1] == group] += summed(course.variances, held).mean(axis=0)
    begins = np.ones(shifts.shape, bool)
    begins[:, 1:] = (np.diff(shifts) != 0) | (np.diff(variances) != 0)
    begins[:, 1:] |= status[:, 1:] != status[:, :-1]
    place, starts = np.nonzero(begins[profile])
    channel, cell = changing[place], (profile[place], starts)
    is_reference = (rows >= 0) & outcome.references.held[rows]
    stretches = Stretches(
        rows=channel,
        starts=starts,
        offsets=result.offsets[channel] + shifts[cell],
        pairs=_pairs(outcome, rows[channel], starts),
        status=status[cell],
        errors=None
        if result.errors is None
        else np.hypot(result.errors[channel], variances[cell] ** 0.5),
    )
    intervals = Intervals.from_seen(column, atoms.lowest, atoms.highest, atoms.continuous)
    return with_intervals(result, intervals, stretches.take(~is_reference[channel]))


def _table_rows(
    course: Course, outcome: Outcome, unit_map: UnitMap | None, channels: Array, rows: Array
) -> Array:
    """For each layer and channel, its node's row in the course's tables, or −1."""
    nodes, changing = course.timeline.nodes, course.timeline.changing
    layers = np.array(
        [rows, *(UnitMembership(outcome, unit_map, channels).nodes[::-1] if unit_map else ())]
    )
    places = np.full(len(nodes.layer), -1)
    places[changing] = np.arange(len(changing))
    return np.where(layers >= 0, places[layers + nodes.starts[:-1, None]], -1)


def _anchors(course: Course, outcome: Outcome, groups: Array, fit_rows: Array) -> dict[int, Array]:
    """For each group with a reference that changes, the table rows of all its references."""
    held = (fit_rows >= 0) & outcome.references.held[fit_rows]
    rows = course.timeline.nodes.rows(course.timeline.changing)[:, fit_rows[held]]
    group = groups[held]
    return {one: rows[:, group == one] for one in group[(rows >= 0).any(axis=0)].tolist()}


def _pairs(outcome: Outcome, rows: Array, starts: Array) -> Array:
    """Each fitted channel's pairs, shared between its stretches by their weight in the fit."""
    assert outcome.course is not None
    fit, pairs = outcome.fit, np.zeros(len(rows), np.int64)
    cuts = np.union1d(starts, [0]).astype(np.intp)
    atoms, channels = outcome.course.timeline.atoms.joined(cuts), np.unique(rows[rows >= 0])
    if len(atoms) < 2:
        return np.where(rows >= 0, fit.problem.counts[rows], 0)
    size, most = fit.problem.size, max(_MOST_CELLS // len(atoms), 1)
    firsts = np.searchsorted(cuts, starts)
    ends = np.where(np.roll(firsts, -1) > 0, np.roll(firsts, -1), len(atoms))
    for some in np.split(channels, range(most, len(channels), most)):
        place = np.zeros(size, np.intp)
        place[some] = 1 + np.arange(len(some))
        weight = fit.problem.backend.sums_by(fit.state.unknowns, place, atoms.place)[0].T
        before = np.pad(weight.cumsum(axis=1), ((0, 0), (1, 0)))
        before *= (np.r_[0, fit.problem.counts[some]] * reciprocal(before[:, -1]))[:, None]
        mine = (rows >= 0) & (place[rows] > 0)
        row, before = place[rows[mine]], np.rint(before)
        pairs[mine] = before[row, ends[mine]] - before[row, firsts[mine]]
    return pairs
