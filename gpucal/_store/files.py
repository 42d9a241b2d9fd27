"""Saving and loading calibrations."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._data.calibration import Calibration
from gpucal._data.channels import common_channels
from gpucal._formats.opening import first_bytes
from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
from gpucal._formats.table import PathName, decoding
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import open_readers
from gpucal._reading.tables import TABLE_SUFFIXES, TableWriter, read_whole
from gpucal._store.json_format import FIRST_STATUSES, read_json, write_json

CALIBRATION_SUFFIXES = (".json", *TABLE_SUFFIXES)
STATUSES = (*FIRST_STATUSES, "suspect", "inherited")
_PER_CHANNEL = ("channels", "offsets", "pairs", "groups", "status", "errors", "walk_scales")
_NUMBERS = ("offset", "gain", "error", "pairs", "group", "walk_scale")
_WITHOUT_WALK = "was fitted with a time-walk curve, which a table does not hold: use the .json"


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
        return
    with TableWriter(path, tree="gains" if calibration.kind == "gain" else "offsets") as writer:
        writer.write(_table_of(calibration))


def _table_of(calibration: Calibration) -> dict[str, Array]:
    gain, status = calibration.kind == "gain", calibration.status
    if not calibration.converged and "unconverged" not in status:
        status = np.where(status == "dead", status, "unconverged")  # a table has no other place
    table = {
        "channel": calibration.channels,
        **({"gain": calibration.gains} if gain else {"offset": calibration.offsets}),
        "pairs": calibration.pairs,
        "group": calibration.groups,
        "status": status,
    }
    if calibration.errors is not None:
        table["error"] = calibration.errors * (calibration.gains if gain else 1)
    if calibration.walk is not None:  # so that the table shows that it is not everything
        scales = calibration.walk_scales
        table["walk_scale"] = np.ones(len(status)) if scales is None else scales
    return table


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
        fields = _read_table(path)
    return Calibration(**_checked(fields, path))


def as_calibration(source: Calibration | PathName) -> Calibration:
    """A calibration as it is, or from a file."""
    return source if isinstance(source, Calibration) else load(source)


def doubts(calibration: Calibration) -> list[str]:
    """What whoever uses these constants must be told."""
    found = [warning for warning in calibration.warnings if warning.endswith(_WITHOUT_WALK)]
    if not calibration.converged:
        found.append(f"the {calibration.kind} calibration did not converge: do not rely on it")
    return found


def _read_table(path: Path) -> dict[str, Any]:
    (reader,) = open_readers(path, ReadOptions(), (), ("channel", *_NUMBERS, "status"))
    if "channel" not in reader.found or ("offset" in reader.found) == ("gain" in reader.found):
        raise InputError(
            f"{path} is no calibration, which has a header with channel and either offset (in ns) "
            f"or gain. {reader.table.describe_columns()}"
        )
    table = read_whole(reader, _NUMBERS)
    gain, rows = "gain" in table, len(table["channel"])
    values = table["gain" if gain else "offset"].astype(np.float64)
    if gain and (bad := values <= 0).any():
        raise InputError(f"{reader.table.place(int(bad.argmax()))}: a gain must be positive")
    status = np.char.lower(table.get("status", np.full(rows, "ok")).astype(str))
    status = np.where(status == "nan", "ok", status)  # a column left empty
    dead = np.isnan(values) | (status == "dead")
    counts = {
        name: np.nan_to_num(table.get(name, np.zeros(rows, int))) for name in ("pairs", "group")
    }
    warnings = reader.warnings + [f"{path} {_WITHOUT_WALK}"] * ("walk_scale" in table)
    return {
        "channels": table["channel"],
        "offsets": np.where(dead, np.nan, np.log(values) if gain else values),
        "pairs": counts["pairs"].astype(np.int64),
        "groups": np.where(dead, -1, counts["group"].astype(np.int64)),
        "status": np.where(dead, "dead", status),
        "errors": table["error"] / (values if gain else 1.0) if "error" in table else None,
        "kind": "gain" if gain else "time",
        "converged": "unconverged" not in status,
        "summary": {"warnings": warnings} if warnings else {},
    }


def _checked(fields: dict[str, Any], path: Path) -> dict[str, Any]:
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
    if (bad := np.isinf(fields["offsets"])).any():
        raise InputError(f"{path}: the constant of channel {channels[bad.argmax()]} is infinite")
    if (bad := ~np.isin(fields["status"], STATUSES)).any():
        row = bad.argmax()
        raise InputError(
            f"{path}: channel {channels[row]} has status {str(fields['status'][row])!r}, which is "
            f"none of {', '.join(STATUSES)}"
        )
    if np.isnan(fields["offsets"]).all():
        raise InputError(f"{path}: no channel has a constant")
    return fields
