"""The units and the positions of channels, from a map or a detector file."""

from os import PathLike

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import counted, some_of
from gpucal._data.calibration import Calibration
from gpucal._data.kept import Layout
from gpucal._data.units import UnitMap
from gpucal._reading.tables import read_table
from gpucal._reading.units import read_unit_map

_PLACES = ("x", "y", "z", "panel", "plane", "bar")


def completed(layout: Layout, constants: Calibration | None) -> Layout:
    """What the layout leaves open is as the constants were fitted."""
    if layout.map is None and layout.levels is not None:
        raise InputError("--levels names columns of a map: give that with --map")
    if constants is None:
        return layout
    if layout.map is not None and layout.levels is None:
        layout = layout._replace(levels=list(constants.units) or None)
    return layout._replace(parts=layout.parts or constants.settings.get("channel_columns", ()))


def unit_map(layout: Layout) -> UnitMap | None:
    if layout.map is None:
        return None
    if layout.levels is not None:
        return read_unit_map(layout.map, layout.levels, layout.parts)
    if not layout.slopes and places(layout._replace(detector=None)) is None:
        name = layout.map if isinstance(layout.map, str | PathLike) else "the map"
        raise InputError(
            f"{name} has no positions, so name its columns of crates or boards with --levels, as "
            "in --levels crate,slot"
        )
    return None


def places(layout: Layout) -> dict[str, Array] | None:
    """``channel``, and at least two coordinates."""
    if layout.map is not None:
        table = read_table(layout.map, ["channel"], _PLACES, parts=layout.parts)
        if len(table) > 2:
            return table
    if layout.detector is None:
        return None
    from gpucal._detectors.description import make_detector, read_description

    found = make_detector(read_description(layout.detector, layout.parts)).places
    return {name: found[name] for name in ("channel", *_PLACES) if name in found}


def map_notes(units: UnitMap | None, channels: Array) -> list[str]:
    if units is None:
        return []
    absent = channels[units.units_of(channels)[0] < 0]
    if len(absent) == len(channels):
        raise InputError(f"{units.source} has none of the channels, such as {some_of(absent, 3)}")
    note = f"{units.source} lacks {counted(len(absent), 'channel')}: {some_of(absent)}"
    return [*units.warnings, *[note] * bool(len(absent))]
