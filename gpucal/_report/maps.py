"""One value for each channel: along the channels, across the detector, and by crate and board."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations, cycle
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._report.figure import BLACK, BLUE, COLOURS, GREY, Figure, colour_bar, plain
from gpucal._report.page import Section
from gpucal._report.roster import Roster
from gpucal._report.scales import colour_range, colours_around, frame

# A browser draws so many markers quickly. More show as a line, or as the cells of a picture.
_MOST_MARKERS = 4000
_MOST_CELLS, _MOST_LAYERS, _MOST_UNITS = 400, 9, 20_000
_FIXED_COLOURS = {
    "moved": COLOURS[1],
    "noisy": COLOURS[2],
    "silent": BLACK,
    "dead": BLACK,
    "thin": GREY,
}


def by_channel(
    roster: Roster, values: Floats, label: str, errors: Floats | None = None, height: int = 320
) -> Figure:
    """Flagged channels are coloured. Those without a value are crosses along the bottom."""
    figure = Figure("channel", label, height=height, by_channel=True)
    low, high = frame(roster, values)
    shown, rows = values.clip(low, high), np.arange(len(values))
    usual = np.isfinite(values)
    usual[roster.flagged] = False
    in_order, x = np.argsort(roster.ranks), roster.ranks
    usual = in_order[usual[in_order]]
    size = float(np.clip(200 / np.sqrt(len(rows)), 3, 7))
    style: dict[str, Any] = {"mode": "markers", "marker": {"color": BLUE, "size": size}}
    if len(rows) > _MOST_MARKERS:
        style |= {"mode": "lines+markers", "line": {"color": "#74a9e0", "width": 0.7}}
        style["marker"] |= {"maxdisplayed": 600}  # of those in view, so zooming shows them all
    elif errors is not None and len(rows) <= 700:
        bars = np.nan_to_num(errors[usual]).tolist()
        style["error_y"] = {"array": bars, "color": GREY, "thickness": 0.8, "width": 0}
    figure.add(rows=usual, x=x[usual], y=shown[usual], **style)

    floor = np.fmin.reduce(shown, initial=high) - 0.06 * np.ptp(np.nan_to_num(shown, nan=low))
    names = np.unique(roster.marks[roster.flagged]).tolist()
    for name, colour in zip(names, cycle(COLOURS[:1] + COLOURS[3:]), strict=False):
        mine, colour = rows[roster.marks == name], _FIXED_COLOURS.get(name, colour)
        marker = {"color": colour, "size": max(size, 7 if len(mine) < 30 else 4)}
        marker |= {"maxdisplayed": _MOST_MARKERS // 4}
        lacking = np.isnan(values[mine])
        marker |= {"symbol": "x" if lacking.all() else "circle"}
        y = np.where(lacking, floor, shown[mine])
        figure.add(rows=mine, x=x[mine], y=y, name=plain(name), mode="markers", marker=marker)
    for symbol, beyond in (
        ("triangle-up", rows[values > high]),
        ("triangle-down", rows[values < low]),
    ):
        colour, size = (COLOURS[0], 11) if len(beyond) < 30 else (GREY, 5)
        marker = {"color": colour, "size": size, "symbol": symbol, "maxdisplayed": _MOST_MARKERS}
        figure.add(rows=beyond, x=x[beyond], y=shown[beyond], mode="markers", marker=marker)
    return figure


class _View(NamedTuple):
    title: str
    # The names of two coordinates, and which rows of the places are seen.
    x: str
    y: str
    chosen: Array


def detector_sections(roster: Roster, values: Floats, label: str) -> Iterator[Section]:
    """Whole units that moved show best in their means, so those then come first."""
    parts = [*_across_detector(roster, values, label), *_by_units(roster, values, label)]
    yield from reversed(parts) if len(moved_units(roster)) else parts


def _across_detector(roster: Roster, values: Floats, label: str) -> Iterator[Section]:
    colours = colour_range(roster, values)
    if roster.places is not None:
        rows = find_channels(roster.channels, roster.places["channel"])
        at = {name: column[rows >= 0] for name, column in roster.places.items()}
        rows, views = rows[rows >= 0], _views(at)
        width = 1 / min(max(len(views), 1), 3)
        figures = [Figure(view.x, view.y, view.title, width, height=340) for view in views]
        for figure, (_, x, y, chosen) in zip(figures, views, strict=True):
            _paint(
                figure, roster, rows[chosen], at[x][chosen], at[y][chosen], values, label, colours
            )
        for figure in figures[:-1]:
            figure.hide_colour_bar()
        if figures:
            caption = "Where channels overlap, the one farthest from the median shows."
            caption += " Crosses have no value. Rings mark other flagged channels." * bool(
                len(roster.flagged)
            )
            yield Section("Across the detector", caption, figures)


def _by_units(roster: Roster, values: Floats, label: str) -> Iterator[Section]:
    if roster.levels and (count := len(roster.levels[:2][-1].names)) > _MOST_UNITS:
        yield Section("Crates and boards", f"{count:,} units are too many to draw.")
    elif roster.levels and (roster.units[0] >= 0).any():
        figures = [_unit_means(roster, values, label), _within_units(roster, values, label)]
        names = " and ".join(level.name for level in roster.levels[:2])
        caption = "The mean of each, and each of its channels."
        caption += " Those that moved are outlined." * bool(len(moved_units(roster)))
        yield Section(f"By {names}", caption, figures)


def moved_units(roster: Roster) -> Array:
    """Those of the level that is drawn, if most of their channels moved."""
    if not roster.levels:
        return np.empty(0, int)
    units = roster.units[min(len(roster.levels), 2) - 1] + 1
    return np.flatnonzero(
        (2 * np.bincount(units, roster.marks == "moved") > np.bincount(units))[1:]
    )


def _outline(figure: Figure, left: float, right: float, row: float, least: float = 0.5) -> None:
    box = {
        "type": "rect",
        "x0": left - 0.5,
        "x1": right + 0.5,
        "y0": row - least,
        "y1": row + least,
    }
    figure.layout.setdefault("shapes", []).append(box | {"line": {"color": BLACK, "width": 2.5}})


def _views(at: Mapping[str, Array]) -> list[_View]:
    everyone = np.ones(len(at["channel"]), bool)
    for layer in "panel", "plane":
        if layer in at and "bar" in at:
            return [_View("", "bar", layer, everyone)] * bool(len(everyone))
    axes = [name for name in "xyz" if name in at and at[name].dtype.kind in "iuf"]
    for name in axes:
        everyone &= np.isfinite(at[name])
    if len(axes) < 2 or not everyone.any():
        return []
    if len(axes) == 2:
        return [_View("", axes[0], axes[1], everyone)]
    along = {name: _along(at[name]) for name in axes}
    if (np.sum([*along.values()], axis=0) == 1).all():  # fibres, as in a SuperFGD
        pairs = ("x", "y", "z"), ("z", "y", "x"), ("x", "z", "y")
        return [_View(f"fibres along {axis}", x, y, along[axis]) for x, y, axis in pairs]
    layers = {name: np.unique(at[name][everyone]) for name in reversed(axes)}
    flattest = min(layers, key=lambda name: len(layers[name]))
    if len(layers[flattest]) > _MOST_LAYERS:
        return [_View("", x, y, everyone) for x, y in combinations(axes, 2)]
    x, y = (name for name in axes if name != flattest)
    return [
        _View(f"{flattest} = {value:g}", x, y, everyone & (at[flattest] == value))
        for value in layers[flattest]
    ]


def _along(values: Array) -> Array:
    """A fibre has no place along itself, so a map marks that with one value out of range."""
    low, high = values == values.min(), values == values.max()
    return np.asarray(low if values.min() < 0 or low.sum() > high.sum() else high)


def _cells(values: Array) -> tuple[Array, Array]:
    """The centres of the cells along an axis, and each value's cell."""
    centres, cell = np.unique(values, return_inverse=True)
    if len(centres) <= _MOST_CELLS:
        return centres, cell
    edges = np.linspace(centres[0], centres[-1], _MOST_CELLS // 2 + 1)
    return (edges[1:] + edges[:-1]) / 2, np.searchsorted(edges[1:-1], values)


def _paint(
    figure: Figure,
    roster: Roster,
    rows: Array,
    x: Array,
    y: Array,
    values: Floats,
    label: str,
    colours: Mapping[str, Any],
) -> None:
    """Channels on a grid, or very many, become cells. Others are markers."""
    (across, column), (up, line) = _cells(x), _cells(y)
    for axis, centres in ("xaxis", across), ("yaxis", up):
        if centres.dtype.kind == "U":
            figure.label(axis, centres)
    x, y = (column if x.dtype.kind == "U" else x), (line if y.dtype.kind == "U" else y)
    across, up = (np.arange(len(c)) if c.dtype.kind == "U" else c for c in (across, up))
    distance = np.abs(values[rows] - (colours["zmin"] + colours["zmax"]) / 2)
    order = np.argsort(np.nan_to_num(distance, nan=-1))
    if len(rows) > _MOST_MARKERS or len(across) * len(up) < 5 * len(rows):
        grid = np.full((len(up), len(across)), -1)
        grid[line[order], column[order]] = rows[order]
        z = np.where(grid >= 0, values[grid], np.nan)
        figure.heatmap(z, label, colours, rows=grid, x=across, y=up)
    else:
        scale = {key.replace("z", "c"): value for key, value in colours.items()}
        marker = scale | {"color": np.nan_to_num(values[rows[order]]).tolist(), "size": 9}
        marker |= {"colorbar": colour_bar(label)}
        figure.add(rows=rows[order], x=x[order], y=y[order], mode="markers", marker=marker)
    lacking = np.isnan(values[rows])
    ringed = (
        np.isin(rows, roster.flagged) & ~lacking & ~np.isin(roster.marks[rows], ("moved", "thin"))
    )
    for symbol, some, size in ("x-thin-open", lacking, 4), ("circle-open", ringed, 11):
        if 0 < np.count_nonzero(some) <= _MOST_MARKERS // 4:
            marker = {"symbol": symbol, "color": BLACK, "size": size}
            figure.add(rows=rows[some], x=x[some], y=y[some], mode="markers", marker=marker)
    if len(up) <= 12 and up.dtype.kind in "iu":
        figure.axes(yaxis={"tickvals": up.tolist()})


def unit_statistics(units: Array, values: Floats, count: int) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each unit's values, or NaN."""
    used = (units >= 0) & np.isfinite(values)
    units, values = units[used], values[used]
    sizes = np.bincount(units, minlength=count)
    sizes = np.where(sizes > 0, sizes, np.nan)
    means = np.bincount(units, values, count) / sizes
    return means, np.sqrt(np.bincount(units, (values - means[units]) ** 2, count) / sizes)


def _unit_means(roster: Roster, values: Floats, label: str) -> Figure:
    """The units of the second level in a row for each of the first, or else the first alone."""
    depth = min(len(roster.levels), 2) - 1
    outer, level = roster.levels[0], roster.levels[depth]
    framed, moved = values.clip(*frame(roster, values)), moved_units(roster)
    means, spreads = unit_statistics(roster.units[depth], framed, len(level.names))
    text = [
        plain(f"{level.name} {name}: mean {mean:.4g}, spread {spread:.2g}")
        for name, mean, spread in zip(level.names, means, spreads, strict=True)
    ]
    if not depth or len(outer.names) * len(level.names) > _MOST_UNITS**2 / 100:
        figure = Figure(level.name, label, width=0.5, height=400)
        marker = {"color": BLUE, "maxdisplayed": _MOST_MARKERS}
        figure.add(y=means, mode="markers", marker=marker, text=text, hoverinfo="text")
        ring = {"symbol": "square-open", "color": COLOURS[1], "size": 16, "line": {"width": 2.5}}
        figure.add(x=moved, y=means[moved], mode="markers", marker=ring, hoverinfo="skip")
        figure.label("xaxis", level.names)
        return figure
    figure = Figure(level.name, outer.name, width=0.5, height=400)
    parents = outer.names[level.parents].tolist()
    own = np.array([name[len(top) + 1 :] for name, top in zip(level.names, parents, strict=True)])
    names, column = np.unique(np.char.rjust(own, own.itemsize // 4), return_inverse=True)
    if len(names) > len(own) / 2:  # each has a name of its own, so they stand in their order
        column = np.arange(len(own)) - np.searchsorted(level.parents, level.parents)
        names, figure.x = np.arange(column.max() + 1), f"{level.name}, in order"
    z = np.full((len(outer.names), len(names)), np.nan)
    hints = np.full(z.shape, "", object)
    z[level.parents, column], hints[level.parents, column] = means, text
    colours = colours_around(means, means[moved])
    figure.heatmap(z, label, colours, text=hints.tolist(), hoverinfo="text", xgap=1, ygap=1)
    for unit in moved.tolist():
        _outline(figure, int(column[unit]), int(column[unit]), int(level.parents[unit]))
    figure.label("xaxis", np.char.strip(names.astype(str)), 16)
    figure.label("yaxis", outer.names, 16)
    return figure


def _within_units(roster: Roster, values: Floats, label: str) -> Figure:
    depth = min(len(roster.levels), 2) - 1
    level, rows = roster.levels[depth], np.flatnonzero(roster.units[depth] >= 0)
    rows = rows[np.lexsort([roster.ranks[rows], *roster.units[::-1, rows]])]
    units = roster.units[depth, rows]
    figure = Figure(f"channel within its {level.name}", level.name, width=0.5, height=400)
    place = np.arange(len(rows)) - np.searchsorted(units, units)
    _paint(figure, roster, rows, place, units, values, label, colour_range(roster, values))
    for unit in moved_units(roster).tolist():
        _outline(figure, 0, int(place[units == unit].max()), unit, max(len(level.names) / 100, 0.5))
    figure.label("yaxis", level.names, 16)
    return figure
