"""Which format a source is in. A file's first bytes decide, whatever its name."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError
from gpucal._formats.inputs import expand_input
from gpucal._formats.table import Part, Table, decoding, file_identity

_MAGIC = {
    b"PAR1": "Parquet",
    b"root\0": "ROOT",
    b"ARROW1": "Feather",
    b"\xff\xff\xff\xff": "Feather",
    b"\x89HDF": "HDF5",
    b"PK\x03\x04": "NumPy",
    b"\x93NUMPY": "NumPy",
}
_SUFFIXES = {
    **{".parquet": "Parquet", ".pq": "Parquet", ".root": "ROOT", ".npz": "NumPy", ".npy": "NumPy"},
    **{".feather": "Feather", ".arrow": "Feather", ".h5": "HDF5", ".hdf5": "HDF5"},
    ".lh5": "HDF5",
}


def list_sources(sources: Any) -> list[Any]:
    """One source or several, as a list of ``Part`` and tables in memory."""
    several = isinstance(sources, list | tuple) or hasattr(sources, "__next__")
    items = list(sources) if several and not isinstance(sources, Part) else [sources]
    items = [part for item in items for part in _expanded(item)]
    if not items:
        raise InputError("no input was given")
    seen = set()
    for part in items:
        if isinstance(part, Part):
            if (key := (file_identity(part.path), part.row_groups)) in seen:
                raise InputError(f"{part.path} is named twice, so its rows would count twice")
            seen.add(key)
    return items


def _expanded(source: Any) -> list[Any]:
    return [*map(Part, expand_input(source))] if isinstance(source, str | os.PathLike) else [source]


def is_binary(path: Path) -> bool:
    return first_bytes(path).startswith(tuple(_MAGIC))


def first_bytes(path: Path) -> bytes:
    """The start of a file, or why there is none."""
    with decoding(str(path)):
        if path.is_dir():
            raise InputError(f"{path} is a folder: name one file")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file: save the stream to a file first")
        with path.open("rb") as file:
            start = file.read(8)
    if not start:
        raise InputError(f"{path} is empty")
    return start


def open_table(source: Any, tree: str | None, expected: Collection[str]) -> Table:
    """Open an item of ``list_sources``. The expected names tell a header from a title."""
    if not isinstance(source, Part):
        from gpucal._formats.in_memory import MemoryTable

        return MemoryTable(source)
    path = Path(source.path)
    start, suffix = first_bytes(path), path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet: save it as CSV")
    kind = next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None)
    if kind is None and _SUFFIXES.get(suffix) not in (None, "HDF5"):
        raise InputError(
            f"{path} is corrupt, or is not the {_SUFFIXES[suffix]} file it is named as"
        )
    with decoding(str(path)):
        # An HDF5 file may start with a block of the user's own.
        match kind or _SUFFIXES.get(suffix):
            case "Parquet" | "Feather":
                from gpucal._formats.columnar import FeatherTable, ParquetTable

                return FeatherTable(path) if kind == "Feather" else ParquetTable(source)
            case "ROOT":
                from gpucal._formats.root import RootTable

                return RootTable(path, tree)
            case "HDF5":
                from gpucal._formats.hdf5 import Hdf5Table

                return Hdf5Table(path, tree)
            case "NumPy":
                from gpucal._formats.archives import NumpyTable

                return NumpyTable(path, tree)
            case _:
                from gpucal._formats.text import TextTable

                return TextTable(path, expected)
