"""Small tables, read and written whole."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array
from gpucal._data.channels import SEPARATOR
from gpucal._data.columns import joined_exactly
from gpucal._formats.table import Part, PathName
from gpucal._formats.writers import TABLE_SUFFIXES, TableWriter
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader

__all__ = [
    "TABLE_SUFFIXES",
    "TableWriter",
    "open_side_table",
    "read_table",
    "read_whole",
    "write_table",
]


def read_table(
    path: PathName,
    need: Collection[str],
    want: Collection[str] = (),
    *,
    numbers: Collection[str] = (),
    parts: Sequence[str] = (),
) -> dict[str, Array]:
    """A side table such as a channel map. Those in ``numbers`` must not hold text."""
    return read_whole(open_side_table(path, need, want, parts), numbers)


def open_side_table(
    source: Any, need: Collection[str], want: Collection[str], parts: Sequence[str] = ()
) -> Reader:
    """Where the data name a channel by several ``parts``, the table may too, or may have 3/17."""
    source = Part(os.fspath(source)) if isinstance(source, str | os.PathLike) else source
    if parts:
        probe = Reader(source, ReadOptions(), (), dict.fromkeys(["channel", *parts]))
        has_parts = all(part in probe.found for part in parts)
        probe.found = {"channel": probe.found["channel"]} if "channel" in probe.found else {}
        first = probe.first_chunk() if probe.found else []
        if has_parts and not (first and SEPARATOR in str(first[0].columns["channel"][0])):
            return Reader(source, ReadOptions({"channel": parts}), need, want)
    return Reader(source, ReadOptions(), need, want)


def read_whole(reader: Reader, numbers: Collection[str] = ()) -> dict[str, Array]:
    """Every row: an empty number is NaN, and an empty ID or name is an error."""
    reader.numbers.update(numbers)
    chunks = []
    for rows in reader:
        # Joining the chunks holds them twice.
        size = 2 * sum(column.itemsize for column in rows.columns.values())
        noun = f"rows of {reader.table.label}"
        check_memory(reader.expected_rows, size, noun, "a table of channels has one row for each")
        if rows.unusable is not None:
            row = int(rows.table_rows(int(rows.unusable.argmax()) + 1)[-1])
            raise InputError(f"{reader.table.place(row)}: {' or '.join(rows.dropped)}")
        chunks.append(rows.columns)
    if not chunks:
        raise InputError(f"{reader.table.label} has no rows")
    return {name: joined_exactly([chunk[name] for chunk in chunks], name) for name in reader.found}


def write_table(path: PathName, columns: Mapping[str, Any]) -> None:
    """Write straight to the path, in the format of its extension."""
    with TableWriter(path) as writer:
        writer.write(columns)
