"""The units and the positions of channels, from a map or a detector file."""

from os import PathLike

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import counted, some_of
from gpucal._data.calibration import Calibration
from gpucal._data.report_data import Layout
from gpucal._data.units import UnitMap
from gpucal._reading.tables import read_table
from gpucal._reading.units import are_in_names, map_from_names, read_unit_map

_COORDINATES = ("x", "y", "z", "panel", "plane", "bar")


def completed(layout: Layout, constants: Calibration | None) -> Layout:
    """What the layout leaves open is as the constants were fitted."""
    if constants is not None:
        parts = layout.parts or tuple(constants.settings.get("channel_columns", ()))
        fitted = list(constants.units) or constants.settings.get("levels") or None
        if layout.levels is None and (
            layout.map is not None or (fitted and are_in_names(fitted, parts))
        ):
            layout = layout._replace(levels=fitted)
        layout = layout._replace(parts=parts)
        layout = with_named_units(layout, constants.channels)
    if layout.map is None and layout.levels is not None:
        raise InputError("--levels names columns of a map: give that with --map")
    return layout


def with_named_units(layout: Layout, channels: Array) -> Layout:
    """Levels that are part of the channels' names need no map."""
    if layout.map is not None or not layout.levels or not are_in_names(layout.levels, layout.parts):
        return layout
    return layout._replace(map=map_from_names(channels, layout.levels, layout.parts), parts=())


def unit_map(layout: Layout) -> UnitMap | None:
    if layout.map is None:
        return None
    if layout.levels is not None:
        return read_unit_map(layout.map, layout.levels, layout.parts)
    if not layout.slopes and positions(layout._replace(detector=None)) is None:
        name = layout.map if isinstance(layout.map, str | PathLike) else "the map"
        raise InputError(
            f"{name} has no positions, so name its columns of crates or boards with --levels, as "
            "in --levels crate,slot"
        )
    return None


def positions(layout: Layout) -> dict[str, Array] | None:
    """``channel``, and at least two coordinates."""
    if layout.map is not None:
        table = read_table(layout.map, ["channel"], _COORDINATES, parts=layout.parts)
        if len(table) > 2:
            return table
    if layout.detector is None:
        return None
    from gpucal._detectors.description import make_detector, read_description

    found = make_detector(read_description(layout.detector, layout.parts)).places
    return {name: found[name] for name in ("channel", *_COORDINATES) if name in found}


def map_notes(units: UnitMap | None, channels: Array) -> list[str]:
    if units is None:
        return []
    absent = channels[units.units_of(channels)[0] < 0]
    if len(absent) == len(channels):
        raise InputError(f"{units.source} has none of the channels, such as {some_of(absent, 3)}")
    note = f"{units.source} lacks {counted(len(absent), 'channel')}: {some_of(absent)}"
    return [*units.warnings, *[note] * bool(len(absent))]
