"""Small tables, read and written whole."""

from collections.abc import Collection, Mapping
from typing import Any

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._formats.table import PathName
from gpucal._formats.writers import TABLE_SUFFIXES, TableWriter
from gpucal._reading.hits import join
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader, open_readers

__all__ = ["TABLE_SUFFIXES", "TableWriter", "read_table", "read_whole", "write_table"]


def read_table(
    path: Any, need: Collection[str], want: Collection[str] = (), *, numbers: Collection[str] = ()
) -> dict[str, Array]:
    """A side table such as a channel map. Those in ``numbers`` must not hold text."""
    return read_whole(open_readers(path, ReadOptions(), need, want)[0], numbers)


def read_whole(reader: Reader, numbers: Collection[str] = ()) -> dict[str, Array]:
    """Every row: an empty number is NaN, and an empty ID or name is an error."""
    reader.numbers.update(numbers)
    chunks = []
    for rows in reader:
        if rows.unusable is not None:
            row = int(rows.table_rows(int(rows.unusable.argmax()) + 1)[-1])
            raise InputError(f"{reader.table.place(row)}: {' or '.join(rows.dropped)}")
        chunks.append(rows.columns)
    if not chunks:
        raise InputError(f"{reader.table.label} has no rows")
    return {name: join([chunk[name] for chunk in chunks], name) for name in reader.found}


def write_table(path: PathName, columns: Mapping[str, Any]) -> None:
    """Write straight to the path, in the format of its extension."""
    with TableWriter(path) as writer:
        writer.write(columns)
