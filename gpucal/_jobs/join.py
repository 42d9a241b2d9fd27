"""Calibrations of several runs, as one history."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats
from gpucal._base.words import some_of
from gpucal._checks.culprits.together import MEASURED_UNITS
from gpucal._checks.findings import reported
from gpucal._data.calibration import Calibration, with_intervals
from gpucal._data.channels import common_channels, find_channels
from gpucal._data.intervals import FILE, Interval, Stretches, checked_intervals
from gpucal._data.report_data import Layout, ReportData
from gpucal._formats.inputs import expand_input
from gpucal._jobs.compare import Comparison, compare
from gpucal._jobs.unit_constants import with_channels
from gpucal._store.files import as_calibration, doubts, name_of

_BYTES_PER_CONSTANT = 200


class _InputInterval(NamedTuple):
    """One interval of one input."""

    interval: Interval
    name: str
    whole: Calibration


def join(
    calibrations: Any, *, map: Any = None, levels: str | Sequence[str] | None = None
) -> Calibration:
    """One calibration with the intervals of several that were made with ``by``.

    Each is shifted so that the channels that stood still keep their constants. The summary's
    ``changes`` name what moved: units of the ``map``'s ``levels``, or else ranges of channels.
    """
    several = isinstance(calibrations, list | tuple)
    sources = [
        file
        for source in (calibrations if several else [calibrations])
        for file in (
            expand_input(source, (".json",)) if isinstance(source, str | PathLike) else [source]
        )
    ]
    inputs = [(name_of(source), as_calibration(source)) for source in sources]
    periods, column = _in_order(inputs)
    channels = np.unique(np.concatenate(common_channels([one.channels for _, one in inputs])))
    check_memory(len(channels) * len(periods), _BYTES_PER_CONSTANT, "constants", "join fewer")

    changes = [change for _, one in inputs for change in one.summary.get("changes", ())]
    zeros: dict[int, Floats] = {}
    parts: list[Stretches] = []
    before: Calibration | None = None
    for number, (interval, _, whole) in enumerate(periods):
        now = with_channels(whole.at(interval.first), channels)
        if before is not None and whole is not periods[number - 1].whole:
            found = compare(before, now, map=map, levels=levels)
            changes += _changes(found, interval.first)
            zeros.setdefault(id(whole), _shifts_of_zero(before, now, found))
        now = replace(now, offsets=now.offsets - zeros.setdefault(id(whole), np.zeros(1)))
        parts.append(_changed(before, now, number))
        before = now
    assert before is not None

    columns = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
    stretches = Stretches(**{name: np.concatenate(values) for name, values in columns.items()})
    first, last = zip(*(period.interval for period in periods), strict=True)
    base = replace(
        before,
        pairs=np.bincount(stretches.rows, stretches.pairs).astype(np.int64),
        groups=_groups(channels, periods),
        status=np.full(len(channels), "ok"),
        errors=None if np.isnan(stretches.errors).all() else np.full(len(channels), np.nan),  # type: ignore[arg-type]
        walk_scales=_walk_scales(channels, inputs),
        converged=all(one.converged for _, one in inputs),
        history=np.empty(0),
        inputs=tuple(dict.fromkeys(name for _, one in inputs for name in one.inputs)),
        units={},
        _kept=ReportData(layout=Layout(map, levels)),
    )
    result = with_intervals(base, checked_intervals(column, first, last), stretches)
    summary = {
        "joined": [name for name, _ in inputs],
        "channels": len(channels),
        "by": column,
        "intervals": len(result.intervals or ()),
        "changes": sorted(changes, key=lambda change: change["at"]),
        **{k: v for k, v in before.summary.items() if k == MEASURED_UNITS},
        **reported([*_findings(inputs)], [text for _, one in inputs for text in doubts(one)]),
    }
    return replace(result, summary=summary)


def _in_order(inputs: list[tuple[str, Calibration]]) -> tuple[list[_InputInterval], str]:
    """And the column, if the inputs can be one history."""
    if not inputs:
        raise InputError("join needs at least one calibration")
    periods, (first_name, first) = [], inputs[0]
    for name, one in inputs:
        if one.intervals is None or one.intervals.column == FILE:
            raise InputError(
                f"{name} does not say for which runs it holds: make it with --by and a column of "
                "the data, as in --by run"
            )
        assert first.intervals is not None
        if (column := one.intervals.column) != first.intervals.column or one.kind != first.kind:
            raise InputError(
                f"{first_name} holds {first.kind} constants by {first.intervals.column}, but "
                f"{name} holds {one.kind} constants by {column}"
            )
        if _terms(one) != _terms(first):
            raise InputError(
                f"{first_name} and {name} differ in their time walk or speed, and a history holds "
                "only one. Keep those of one calibration in all runs, with --start and --only"
            )
        periods += [_InputInterval(interval, name, one) for interval in one.intervals]
    periods.sort(key=lambda period: period.interval)
    for early, late in pairwise(periods):
        if late.interval.first <= early.interval.last:
            raise InputError(
                f"{early.name} and {late.name} overlap: both hold for {column} "
                f"{late.interval.first}. Give each {column} once"
            )
    return periods, column


def _terms(calibration: Calibration) -> tuple[Any, ...]:
    walk = calibration.walk
    return calibration.speed, walk and (walk.charges.tolist(), walk.values.tolist())


def _walk_scales(channels: Array, inputs: list[tuple[str, Calibration]]) -> Floats | None:
    if all(one.walk_scales is None for _, one in inputs):
        return None
    scales = np.full(len(channels), np.nan)
    for name, one in inputs:
        rows = find_channels(channels, one.channels)
        own = np.ones(len(rows)) if one.walk_scales is None else one.walk_scales
        if (np.abs(own - scales[rows]) > 0).any():
            raise InputError(f"{name} has walk scales of its own, and a history holds only one set")
        scales[rows] = np.fmax(own, scales[rows])
    return scales


def _shifts_of_zero(before: Calibration, now: Calibration, found: Comparison) -> Floats:
    """For each channel, that of its group. References keep the zero where they put it."""
    rows, size = find_channels(now.channels, found.channels), int(now.groups.max()) + 2
    taken_out = now.offsets[rows] - before.offsets[rows] - found.shifts
    sums, counts = (np.bincount(now.groups[rows] + 1, v, size) for v in (taken_out, None))
    shifts = sums / np.maximum(counts, 1)
    if (held := now.settings.get("reference")) and held == before.settings.get("reference"):
        shifts[now.groups[find_channels(now.channels, [*held])] + 1] = 0
    return np.asarray(shifts[now.groups + 1])


def _changed(before: Calibration | None, now: Calibration, number: int) -> Stretches:
    """The constants that differ from those before."""
    size = len(now.channels)
    errors = np.full(size, np.nan) if now.errors is None else now.errors
    every = Stretches(
        np.arange(size), np.full(size, number), now.offsets, now.pairs, now.status, errors
    )
    if before is None:
        return every
    is_same = np.isclose(now.offsets, before.offsets, rtol=0, atol=1e-12, equal_nan=True)
    return every.take(~is_same | (now.status != before.status))


def _groups(channels: Array, periods: list[_InputInterval]) -> Array:
    """Each channel's group is that of the first run in which it has one."""
    groups = np.full(len(channels), -1)
    for period in periods:
        rows, own = find_channels(channels, period.whole.channels), period.whole.groups
        known = np.arange(own.max() + 2) + groups.max()
        both = (groups[rows] >= 0) & (own >= 0)
        known[0], known[own[both] + 1] = -1, groups[rows][both]
        groups[rows] = np.where(groups[rows] >= 0, groups[rows], known[own + 1])
    return groups


def _changes(found: Comparison, at: float) -> Iterator[dict[str, Any]]:
    """As a fit with ``by`` lists them."""
    for culprit in found.summary["culprits"]:
        if culprit["code"] == "moved":
            ids = culprit["channels"]
            level, name = ("channels", f"{ids[0]} to {ids[-1]}") if ids[1:] else ("channel", ids[0])
            if culprit["unit"]:
                level, name = culprit["unit"].split(" ", 1)
            sizes = {key: culprit[key] for key in ("shift", "error")}
            yield {"level": level, "name": name, "kind": "step", "at": at, **sizes}


def _findings(inputs: list[tuple[str, Calibration]]) -> Iterator[dict[str, Any]]:
    """One for each code that any input has."""
    by_code: dict[str, list[tuple[str, dict[str, Any]]]] = {}
    for name, one in inputs:
        for finding in one.summary.get("findings", ()):
            by_code.setdefault(finding["code"], []).append((name, finding))
    for code, found in by_code.items():
        names = [*dict.fromkeys(name for name, _ in found)]
        channels = dict.fromkeys(channel for _, one in found for channel in one["channels"])
        text = f"in {some_of(names, 3)}: {found[0][1]['text']}"
        yield {"code": code, "channels": [*channels], "text": text}
