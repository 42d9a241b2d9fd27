"""The constants as a table: a row for each channel, or for each of its stretches of validity."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._data.calibration import Calibration, every_stretch
from gpucal._data.channels import factorize
from gpucal._data.intervals import Stretches, checked_intervals
from gpucal._formats.table import PathName, Table, fold
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader, open_readers
from gpucal._reading.tables import TableWriter, read_whole

WITHOUT_WALK = "was fitted with a time-walk curve, which a table does not hold: use the .json"
IGNORED_LIMITS = (
    "which are ignored, so its constants are used for every run. To limit them, name those columns "
    "valid_from_run and valid_to_run"
)
_END, _OF = "min|max|first|last|start|begin|end|stop|from|to|since|until", "run|iov|time|date|day"
_OTHER_LIMIT = re.compile(rf"({_END})[ _]?({_OF})|({_OF}|valid)[ _]?({_END})|since|until")
_NUMBERS = ("offset", "gain", "error", "pairs", "group", "walk_scale")
# Followed by the column that the constants change with, as in valid_from_run.
_FROM, _TO = "valid_from_", "valid_to_"


def write_constants(calibration: Calibration, path: PathName) -> None:
    with TableWriter(path, tree="gains" if calibration.kind == "gain" else "offsets") as writer:
        writer.write(constants_table(calibration))


def constants_table(calibration: Calibration) -> dict[str, Array]:
    gain, constants = calibration.kind == "gain", every_stretch(calibration)
    rows, status = constants.rows, constants.status
    if not calibration.converged and "unconverged" not in status:
        status = np.where(status == "dead", status, "unconverged")  # a table has no other place
    table = {
        "channel": calibration.channels[rows],
        **({"gain": np.exp(constants.offsets)} if gain else {"offset": constants.offsets}),
        "pairs": constants.pairs,
        "group": calibration.groups[rows],
        "status": status,
    }
    if constants.errors is not None:
        table["error"] = constants.errors * table.get("gain", 1)
    if calibration.walk is not None:  # so that the table shows that it is not everything
        scales = calibration.walk_scales
        table["walk_scale"] = np.ones(len(rows)) if scales is None else scales[rows]
    if (intervals := calibration.intervals) is not None:
        table[_FROM + intervals.column] = intervals.first[constants.starts]
        table[_TO + intervals.column] = intervals.last[constants.ends(len(intervals))]
    return table


def read_constants(path: Path) -> dict[str, Any]:
    """The fields of a ``Calibration``."""
    (reader,) = open_readers(path, ReadOptions(), (), ("channel", *_NUMBERS, "status"))
    if "channel" not in reader.found or ("offset" in reader.found) == ("gain" in reader.found):
        raise InputError(
            f"{path} is no calibration, which has a header with channel and either offset (in ns) "
            f"or gain. {reader.table.describe_columns()}"
        )
    column = _add_validity(reader)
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
    per_row = {
        "channels": table["channel"],
        "offsets": np.where(dead, np.nan, np.log(values) if gain else values),
        "pairs": counts["pairs"].astype(np.int64),
        "groups": np.where(dead, -1, counts["group"].astype(np.int64)),
        "status": np.where(dead, "dead", status),
        "errors": table["error"] / (values if gain else 1.0) if "error" in table else None,
    }
    warnings = reader.warnings + [f"{path} {WITHOUT_WALK}"] * ("walk_scale" in table)
    if limits := [name for name in reader.table.names if _OTHER_LIMIT.fullmatch(fold(name))]:
        warnings.append(f"{path} has the columns {', '.join(limits)}, {IGNORED_LIMITS}")
    return {
        **(_by_channel(per_row, column, table, reader.table) if column else per_row),
        "kind": "gain" if gain else "time",
        "converged": "unconverged" not in status,
        "summary": {"warnings": warnings} if warnings else {},
    }


def _add_validity(reader: Reader) -> str | None:
    """Have the limits of validity read too, if there are any, and name their column."""
    names = [name for name in reader.table.names if fold(name).startswith((_FROM, _TO))]
    if not names:
        return None
    names.sort(key=fold)
    column = names[0].strip()[len(_FROM) :]
    if not column or [*map(fold, names)] != [fold(_FROM + column), fold(_TO + column)]:
        raise InputError(
            f"{reader.table.label}: limits of validity are two columns such as {_FROM}run and "
            f"{_TO}run, not {', '.join(names)}"
        )
    reader.found |= {_FROM: names[0], _TO: names[1]}
    reader.ordered.update((_FROM, _TO))
    return column


def _by_channel(
    per_row: dict[str, Any], column: str, limits: dict[str, Array], table: Table
) -> dict[str, Any]:
    """Rows of stretches, as the fields of a calibration with intervals."""
    channels, rows = factorize(per_row["channels"])
    first, starts = np.unique(limits[_FROM], return_inverse=True)
    last, ends = np.unique(limits[_TO], return_inverse=True)
    own = {name: per_row[name] for name in ("offsets", "pairs", "status", "errors")}
    order = np.lexsort((starts, rows))
    stretches = Stretches(rows=rows, starts=starts, **own).take(order)
    opens = np.diff(stretches.rows, prepend=-1) > 0
    broken = (opens != (stretches.starts == 0)) | (stretches.ends(len(first)) != ends[order])
    if broken.any():
        row = int(order[broken].min())
        raise InputError(
            f"{table.place(row)}: the rows of channel {channels[rows[row]]} must follow each other "
            f"from {column} {first[0]} to {last[-1]} without overlap or hole. Give a row with an "
            "empty constant where it has none"
        )
    try:
        intervals = checked_intervals(column, first.tolist(), last.tolist())
    except InputError as error:
        raise InputError(f"{table.label}: {error}") from None
    heads = np.flatnonzero(opens)
    alike = np.logical_and.reduceat(
        stretches.status == stretches.status[heads][stretches.rows], heads
    )
    return {
        "channels": channels,
        "offsets": np.full(len(channels), np.nan),
        "pairs": np.add.reduceat(stretches.pairs, heads),
        "groups": np.maximum.reduceat(per_row["groups"][order], heads),
        "status": np.where(alike, stretches.status[heads], "ok"),
        "errors": None if stretches.errors is None else np.full(len(channels), np.nan),
        "intervals": intervals,
        "stretches": stretches,
    }
