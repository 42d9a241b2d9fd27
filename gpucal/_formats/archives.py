"""NumPy and HDF5 files, whose tables are compound arrays or groups of one array a column."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from gpucal._base.errors import InputError, import_extra
from gpucal._formats.arrow import as_lists
from gpucal._formats.in_memory import sliced
from gpucal._formats.table import KNOWN_UNIT, Chunk, Table, choose_tree

_TOP = "."
# A vector of vectors in LEGEND's LH5 is a group of these two.
_VALUES, _ENDS = "flattened_data", "cumulative_length"


class _Entry(NamedTuple):
    """One array of the file."""

    rows: int
    fields: tuple[str, ...] | None
    # To follow the column's name, as in " [us]".
    unit: str = ""


class _Archive(Table):
    def __init__(self, path: Path, contents: Mapping[str, _Entry], tree: str | None) -> None:
        tables: dict[str, dict[str, str]] = {}
        for key, entry in contents.items():
            group, _, name = key.rpartition("/")
            if entry.fields:
                tables[key] = {field: field for field in entry.fields}
            else:
                tables.setdefault(group or _TOP, {})[name + entry.unit] = key
        # A lone array beside a table is a note, such as the run number.
        names = [name for name, columns in tables.items() if len(columns) > 1] or list(tables)
        chosen = choose_tree(str(path), names, _TOP if tree == "/" else tree, "table")
        # The compound array, if the table is one, and each column's field or path.
        self._compound, self._keys = chosen if chosen in contents else None, tables[chosen]
        keys = [chosen] if self._compound else self._keys.values()
        super().__init__(str(path), list(self._keys), max(contents[key].rows for key in keys))


class NumpyTable(_Archive):
    def __init__(self, path: Path, tree: str | None) -> None:
        with _open_numpy(str(path)) as arrays:
            contents = {key: entry for key in arrays if (entry := _entry(arrays, key))}
        super().__init__(path, contents, tree)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        with _open_numpy(self.label) as arrays:
            source = arrays[self._compound] if self._compound else arrays
            columns = {name: source[self._keys[name]] for name in names}
        return sliced(self.label, columns)


@contextmanager
def _open_numpy(path: str) -> Iterator[Any]:
    try:
        with Path(path).open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            yield {"array": loaded} if isinstance(loaded, np.ndarray) else loaded
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded: save plain arrays, "
            "with names as dtype str"
        ) from error


def _entry(arrays: Any, key: str) -> _Entry | None:
    """From the header alone, so that a column which is not used is never loaded."""
    if isinstance(arrays, dict):
        return _Entry(len(arrays[key]), arrays[key].dtype.names)
    if f"{key}.npy" not in arrays.zip.namelist():
        raise InputError(f"{arrays.zip.filename} is a zip archive, not .npz: unpack it first")
    with arrays.zip.open(f"{key}.npy") as member:
        short = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
            member
        )
    return _Entry(shape[0], dtype.names) if shape else None


class Hdf5Table(_Archive):
    def __init__(self, path: Path, tree: str | None) -> None:
        h5py = import_extra("h5py", feature=f"reading {path}", extra="hdf5")
        contents = {}

        def note(key: str, item: Any) -> None:
            if "pandas_type" in item.attrs:
                raise InputError(f"{path} is in pandas' own HDF5 layout: save it with to_parquet")
            if _holds_vectors(item.parent):
                return
            if _holds_vectors(item):
                contents[key] = _Entry(len(item[_ENDS]), None, _unit(item) or _unit(item[_VALUES]))
            elif isinstance(item, h5py.Dataset) and item.shape:
                contents[key] = _Entry(len(item), item.dtype.names, _unit(item))

        with h5py.File(path, "r") as file:
            file.visititems(note)
        super().__init__(path, contents, tree)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        h5py = import_extra("h5py", feature=f"reading {self.label}", extra="hdf5")
        with h5py.File(self.label, "r") as file:
            if self._compound is None:
                columns = {name: _column(file[self._keys[name]]) for name in names}
                yield from sliced(self.label, columns)
                return
            for chunk in sliced(self.label, {"rows": file[self._compound].fields(list(names))}):
                yield {name: chunk["rows"][name] for name in names}


def _unit(item: Any) -> str:
    """The attribute ``units``, where the column would be misread without it."""
    unit = item.attrs.get("units", "")
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return f" [{unit}]" if re.fullmatch(KNOWN_UNIT, unit) and unit not in ("ns", "mm") else ""


def _holds_vectors(item: Any) -> bool:
    return hasattr(item, "keys") and _VALUES in item and _ENDS in item and item.name != "/"


def _column(item: Any) -> Any:
    return _Vectors(item) if _holds_vectors(item) else item


class _Vectors:
    """A column of lists, read slice by slice."""

    def __init__(self, group: Any) -> None:
        self._name, self._ends, self._values = group.name, group[_ENDS], _column(group[_VALUES])

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, rows: slice) -> Any:
        before = self._ends[rows.start - 1] if rows.start else 0
        edges = np.append(int(before), self._ends[rows].astype(np.int64))
        if (np.diff(edges) < 0).any() or edges[-1] > len(self._values):
            raise ValueError(f"the {_ENDS} of {self._name} does not fit its {_VALUES}")
        return as_lists(self._values[int(edges[0]) : int(edges[-1])], np.diff(edges), self._name)
