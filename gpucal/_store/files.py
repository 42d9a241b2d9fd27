"""Saving and loading calibrations."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.words import some_of
from gpucal._data.calibration import Calibration, every_stretch, with_intervals
from gpucal._data.channels import common_channels
from gpucal._formats.opening import first_bytes
from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
from gpucal._formats.table import PathName, decoding
from gpucal._reading.tables import TABLE_SUFFIXES
from gpucal._store.json_format import FIRST_STATUSES, read_json, write_json
from gpucal._store.table_format import IGNORED_LIMITS, WITHOUT_WALK, read_constants, write_constants

CALIBRATION_SUFFIXES = (".json", *TABLE_SUFFIXES)
STATUSES = (*FIRST_STATUSES, "suspect", "inherited")
# In ns, and in ln(gain).
_LARGEST = {"time": 1e30, "gain": 100.0}
_PER_CHANNEL = ("channels", "offsets", "pairs", "groups", "status", "errors", "walk_scales")


def check_holds(paths: Iterable[PathName], *, walk: bool, speed: bool) -> list[str]:
    """Refuse outputs none of which holds a walk curve; warn if none holds the speed."""
    if any(suffix_of(path) == ".json" for path in paths):
        return []
    if walk:
        raise InputError("a table cannot hold the time-walk curve: name a .json output")
    return ["the fitted speed is in no output file: only .json holds it"] if speed else []


def save(calibration: Calibration, path: PathName) -> None:
    """Write the whole file or nothing."""
    check_outputs([path], suffixes=CALIBRATION_SUFFIXES)
    check_holds([path], walk=calibration.walk is not None, speed=False)
    with atomic_outputs([path]) as (draft,):
        write_calibration(calibration, draft)


def write_calibration(calibration: Calibration, path: PathName) -> None:
    """Write straight to the path: everything to ``.json``, or else the table of constants."""
    if suffix_of(path) == ".json":
        write_json(calibration, Path(path))
    else:
        write_constants(calibration, path)


def load(path: PathName) -> Calibration:
    """Read a ``.json`` calibration, or any table with ``channel`` and ``offset`` or ``gain``."""
    path = Path(path)
    if first_bytes(path).lstrip().startswith(b"{") or suffix_of(path) == ".json":
        with decoding(str(path)):
            try:
                fields = read_json(path)
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
    else:
        fields = read_constants(path)
    fields = _in_order(fields, path)
    intervals, stretches = fields.pop("intervals", None), fields.pop("stretches", None)
    calibration = Calibration(**fields)
    if intervals is not None:
        calibration = with_intervals(calibration, intervals, stretches)
    _check_constants(calibration, path)
    return calibration


def as_calibration(source: Calibration | PathName) -> Calibration:
    """A calibration as it is, or from a file."""
    return source if isinstance(source, Calibration) else load(source)


def name_of(source: Calibration | PathName) -> str:
    """For a summary: the file, or what the constants were fitted on."""
    if not isinstance(source, Calibration):
        return str(source)
    return f"the constants from {some_of(source.inputs, 3)}" if source.inputs else "in memory"


def doubts(calibration: Calibration) -> list[str]:
    """What whoever uses these constants must be told."""
    found = [text for text in calibration.warnings if text.endswith((WITHOUT_WALK, IGNORED_LIMITS))]
    if not calibration.converged:
        found.append(f"the {calibration.kind} calibration did not converge: do not rely on it")
    return found


def _in_order(fields: dict[str, Any], path: Path) -> dict[str, Any]:
    """Sorted by channel, with one row for each."""
    (channels,) = common_channels([fields["channels"]])
    fields, order = fields | {"channels": channels}, np.argsort(channels, kind="stable")
    for name in _PER_CHANNEL:
        if fields.get(name) is not None:
            if fields[name].shape != channels.shape:
                raise InputError(f"{path}: {name} does not have one value for each channel")
            fields[name] = fields[name][order]
    channels = fields["channels"]
    if (bad := channels[1:] == channels[:-1]).any():
        raise InputError(f"{path}: channel {channels[bad.argmax()]} is listed more than once")
    if (stretches := fields.get("stretches")) is not None:
        fields["stretches"] = replace(stretches, rows=np.argsort(order)[stretches.rows])
    return fields


def _check_constants(calibration: Calibration, path: Path) -> None:
    constants = every_stretch(calibration)
    channels = calibration.channels[constants.rows]
    if (bad := abs(constants.offsets) > _LARGEST[calibration.kind]).any():
        size = "infinite" if np.isinf(constants.offsets[bad.argmax()]) else "absurdly large"
        raise InputError(f"{path}: the constant of channel {channels[bad.argmax()]} is {size}")
    if (bad := ~np.isin(constants.status, STATUSES)).any():
        row = bad.argmax()
        raise InputError(
            f"{path}: channel {channels[row]} has status {str(constants.status[row])!r}, which is "
            f"none of {', '.join(STATUSES)}"
        )
    if np.isnan(constants.offsets).all():
        raise InputError(f"{path}: no channel has a constant")
