"""Constants against run or time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import counted
from gpucal._checks.culprits.lineup import Lineup
from gpucal._data.calibration import Calibration
from gpucal._report.figure import COLOURS, Figure, plain
from gpucal._report.page import Section
from gpucal._report.roster import Roster
from gpucal._report.summaries import largest_changes

_MOST_LINES = 24
# Timestamps are ns since 1970, and no count of runs or days comes near this.
_A_DATE = 1e17


def history_sections(result: Calibration, roster: Roster) -> Iterator[Section]:
    intervals, stretches = result.intervals, result.stretches
    if intervals is None or stretches is None or not len(stretches.rows):
        return
    figure = Figure(intervals.column, "change of the offset (ns)", height=380)
    figure.layout["legend"] = {"font": {"size": 11}}
    figure.axes(xaxis={"exponentformat": "none"})
    first, last = intervals.first.astype(float), float(intervals.last[-1])
    last += intervals.last.dtype.kind != "f"  # so that the last run has a length too
    if first[0] > _A_DATE:
        first, last = first / 1e6, last / 1e6
        figure.axes(xaxis={"type": "date"})
    courses = sorted(_courses(result), key=lambda one: -np.nanmax(one[2] ** 2))
    for (rows, starts, change), colour in zip(courses[:_MOST_LINES], cycle(COLOURS), strict=False):
        name = plain(_name(roster, rows))
        x, y = np.append(first[starts], last), np.append(change, change[-1])
        line = {"color": colour, "shape": "hv", "width": 1.5}
        marker = {"size": [0, *[7 if len(starts) < 12 else 3] * (len(starts) - 1), 0], "opacity": 1}
        steps = [f"step {step:+.3g} ns" for step in np.diff(change)]
        text = [f"{name}<br>{words}" for words in ("start", *steps, "end")]
        style = {"mode": "lines+markers", "line": line, "marker": marker, "hoverinfo": "x+y+text"}
        figure.add("scatter", None, x=x, y=y, name=name, text=text, **style)
    caption = "Each line is one channel, or channels that change together. Dots mark the changes."
    if len(courses) > _MOST_LINES:
        caption += f" These are the {_MOST_LINES} largest of {len(courses):,}."
    yield Section(f"Constants by {intervals.column}", caption, [figure], _changes(result))


def _courses(result: Calibration) -> Iterator[tuple[Array, Array, Floats]]:
    """Channels that change alike: their rows, the intervals of change, and the change so far."""
    stretches, alike = result.stretches, dict[bytes, tuple[list[int], Array, Floats]]()
    assert stretches is not None
    heads = np.flatnonzero(stretches.starts == 0)
    parts = (np.split(column, heads[1:]) for column in (stretches.starts, stretches.offsets))
    for row, starts, offsets in zip(stretches.rows[heads].tolist(), *parts, strict=True):
        if np.isfinite(offsets).any():
            change = offsets - offsets[np.isfinite(offsets).argmax()]
            key = starts.tobytes() + (change.round(4) + 0.0).tobytes()
            alike.setdefault(key, ([], starts, change))[0].append(row)
    return ((np.array(rows), starts, change) for rows, starts, change in alike.values())


def _name(roster: Roster, rows: Array) -> str:
    marked = np.zeros(len(roster.channels), bool)
    marked[rows] = True
    lineup = Lineup(roster.channels, np.ones(len(marked), bool), roster.map)
    first, *others = lineup.spans(marked[lineup.rows])
    return lineup.describe(first) + f" and {counted(len(others), 'other')}" * bool(others)


def _changes(result: Calibration) -> dict[str, Array] | None:
    if not (changes := largest_changes(result.summary)):
        return None
    return {
        "where": np.array([f"{one['level']} {one['name']}" for one in changes]),
        "kind": np.array([one["kind"] for one in changes]),
        "at": np.array([str(one["at"]) for one in changes]),
        "until": np.array([str(one.get("until") or "") for one in changes]),
        "shift (ns)": np.array([one["shift"] for one in changes], float),
        "error (ns)": np.array([one["error"] for one in changes], float),
    }
