"""A whole calibration as strict JSON. Every version ever written stays readable."""

import json
import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucal import __version__
from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.arrays import as_numbers
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import as_channels
from gpucal._data.intervals import Stretches, checked_intervals
from gpucal._data.units import UnitShifts
from gpucal._formats.json_text import read_document

FORMAT = "gpucal-calibration"
VERSION = 2
# Those that a reader of version 1 knows.
FIRST_STATUSES = ("ok", "thin", "wide", "two_peaks", "unlinked", "dead", "unconverged")
_SINCE_2 = ("units", "intervals", "stretches")


def write_json(calibration: Calibration, path: Path) -> None:
    """One field a line, so that the verdict is at the top and two files can be compared."""
    version = _oldest_version(calibration)
    fields = {k: v for k, v in vars(calibration).items() if version > 1 or k not in _SINCE_2}
    del fields["_kept"]
    first = {name: fields[name] for name in ("kind", "converged", "summary", "settings", "inputs")}
    document = {"format": FORMAT, "format_version": version, "gpucal_version": __version__}
    lines = [
        f' "{name}": {json.dumps(_plain(value), allow_nan=False)}'
        for name, value in (document | first | fields).items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")


def _oldest_version(calibration: Calibration) -> int:
    """So that an older gpucal opens whatever it would read rightly, and nothing else."""
    plain = not calibration.units and calibration.intervals is None
    return 1 if plain and np.isin(calibration.status, FIRST_STATUSES).all() else 2


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def read_json(path: Path) -> dict[str, Any]:
    """The fields of a ``Calibration``, each of the right type."""
    document = read_document(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("it is JSON, but not a calibration that gpucal wrote")
    version = document.get("format_version")
    if not isinstance(version, int | float):
        raise InputError(f"format_version must be a number, not {version!r}")
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"it has format version {version!r}, but gpucal {__version__} reads up to version "
            f"{VERSION}: install a newer gpucal"
        )
    try:
        return _fields(document) | (_fields_since_2(document) if version > 1 else {})
    except KeyError as error:
        raise InputError(f"the field {error} is missing") from error


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    if document["kind"] not in ("time", "gain") or not isinstance(document["converged"], bool):
        raise InputError('kind must be "time" or "gain", and converged true or false')
    optional = {name: document[name] for name in ("errors", "walk_scales")}
    return {
        "channels": as_channels(document["channels"], "channels"),
        **{name: _floats(document[name], name) for name in ("offsets", "history")},
        **{name: as_numbers(document[name], name) for name in ("pairs", "groups")},
        **{name: None if v is None else _floats(v, name) for name, v in optional.items()},
        "status": np.array(document["status"], str),
        "walk": None if document["walk"] is None else _curve(document["walk"]),
        "speed": None if document["speed"] is None else float(document["speed"]),
        "inputs": tuple(document["inputs"]),
        **{name: document[name] for name in ("kind", "converged")},
        "settings": dict(document["settings"]),
        "summary": _summary(dict(document["summary"])),
    }


def _summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Whoever uses the constants passes its warnings and findings on."""
    findings = summary.get("findings", [])
    if not _is_list_of(summary.get("warnings", []), str) or not _is_list_of(findings, dict):
        raise InputError("the summary's warnings must be texts, and its findings objects")
    for finding in findings:
        words = [finding["code"], finding["text"]]
        if not _is_list_of(words, str) or not _is_list_of(finding["channels"], int | str):
            raise InputError("a finding needs a code, a text and a list of channels")
    return summary


def _is_list_of(items: Any, kind: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, kind) for item in items)


def _fields_since_2(document: dict[str, Any]) -> dict[str, Any]:
    units = {str(level): _shifts(entry, level) for level, entry in document["units"].items()}
    if (given := document["intervals"]) is None:
        return {"units": units}
    intervals = checked_intervals(str(given["column"]), given["first"], given["last"])
    stretches = _stretches(document["stretches"], len(document["channels"]), len(intervals))
    return {"units": units, "intervals": intervals, "stretches": stretches}


def _shifts(entry: dict[str, Any], level: str) -> UnitShifts:
    errors = None if entry["errors"] is None else _floats(entry["errors"], "errors")
    shifts = UnitShifts(np.array(entry["names"], str), _floats(entry["shifts"], "shifts"), errors)
    _require_one_length(shifts, f"the units of {level}")
    return shifts


def _stretches(entry: dict[str, Any], channels: int, intervals: int) -> Stretches:
    stretches = Stretches(
        rows=_indices(entry["rows"], "rows", channels),
        starts=_indices(entry["starts"], "starts", intervals),
        offsets=_floats(entry["offsets"], "offsets"),
        pairs=as_numbers(entry["pairs"], "pairs"),
        status=np.array(entry["status"], str),
        errors=None if entry["errors"] is None else _floats(entry["errors"], "errors"),
    )
    _require_one_length(stretches, "the stretches")
    stretches = stretches.sorted()
    opens, starts = np.diff(stretches.rows, prepend=-1) > 0, stretches.starts
    if np.where(opens, starts != 0, np.diff(starts, prepend=0) == 0).any():
        raise InputError("each channel's stretches must start at different intervals, from 0")
    return stretches


def _require_one_length(record: object, what: str) -> None:
    if len({column.shape for column in vars(record).values() if column is not None}) > 1:
        raise InputError(f"the lists of {what} differ in length")


def _indices(values: Any, name: str, count: int) -> Array:
    indices = as_numbers(values, name)
    if indices.dtype.kind == "f" or ((indices < 0) | (indices >= count)).any():
        raise InputError(f"the {name} of the stretches must be whole numbers below {count}")
    return indices


def _floats(values: Any, name: str) -> Floats:
    floats = as_numbers(values, name).astype(np.float64)
    if name != "offsets" and np.isinf(floats).any():  # an offset is reported with its channel
        raise InputError(f"{name} holds an infinite value")
    return floats


def _curve(walk: dict[str, Any]) -> WalkCurve:
    charges, values = _floats(walk["charges"], "charges"), _floats(walk["values"], "values")
    sound = len(charges) == len(values) > 0 and np.isfinite([charges, values]).all()
    if not sound or (np.diff(charges) <= 0).any():
        raise InputError("the walk curve needs rising charges and one finite value for each")
    errors = walk["errors"]
    return WalkCurve(charges, values, None if errors is None else _floats(errors, "errors"))
