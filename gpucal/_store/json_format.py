"""A whole calibration as strict JSON. Every version ever written stays readable."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpucal import __version__
from gpucal._base.errors import InputError
from gpucal._base.types import Floats
from gpucal._data.arrays import as_numbers
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import as_channels

FORMAT = "gpucal-calibration"
VERSION = 1
# Those that a reader of version 1 knows.
FIRST_STATUSES = ("ok", "thin", "wide", "two_peaks", "unlinked", "dead", "unconverged")


def write_json(calibration: Calibration, path: Path) -> None:
    """One field a line, so that the verdict is at the top and two files can be compared."""
    fields = vars(calibration) | {"walk": calibration.walk and vars(calibration.walk)}
    for name in ("units", "intervals", "stretches"):
        del fields[name]
    first = {name: fields[name] for name in ("kind", "converged", "summary", "settings", "inputs")}
    document = {"format": FORMAT, "format_version": VERSION, "gpucal_version": __version__}
    lines = [
        f' "{name}": {json.dumps(_plain(value), allow_nan=False)}'
        for name, value in (document | first | fields).items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")


def _plain(value: Any) -> Any:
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
    document = json.loads(path.read_bytes())
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("it is JSON, but not a calibration that gpucal wrote")
    version = document.get("format_version")
    if not isinstance(version, int | float):
        raise InputError(f"format_version must be a number, not {version!r}")
    if version != VERSION:
        raise InputError(
            f"it has format version {version!r}, but gpucal {__version__} reads up to version "
            f"{VERSION}: install a newer gpucal"
        )
    try:
        return _fields(document)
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
        **{name: dict(document[name]) for name in ("settings", "summary")},
    }


def _floats(values: Any, name: str) -> Floats:
    return as_numbers(values, name).astype(np.float64)


def _curve(walk: dict[str, Any]) -> WalkCurve:
    charges, values = _floats(walk["charges"], "charges"), _floats(walk["values"], "values")
    sound = len(charges) == len(values) > 0 and np.isfinite([charges, values]).all()
    if not sound or (np.diff(charges) <= 0).any():
        raise InputError("the walk curve needs rising charges and one finite value for each")
    errors = walk["errors"]
    return WalkCurve(charges, values, None if errors is None else _floats(errors, "errors"))
