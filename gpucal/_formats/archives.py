"""NumPy and HDF5 files, whose tables are compound arrays or groups of one array a column."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from gpucal._base.errors import InputError, import_extra
from gpucal._formats.in_memory import sliced
from gpucal._formats.table import Chunk, Table, choose_tree

_TOP = "."


class _Entry(NamedTuple):
    """One array of the file."""

    rows: int
    fields: tuple[str, ...] | None


class _Archive(Table):
    def __init__(self, path: Path, contents: Mapping[str, _Entry], tree: str | None) -> None:
        tables: dict[str, dict[str, str]] = {}
        for key, entry in contents.items():
            group, _, name = key.rpartition("/")
            if entry.fields:
                tables[key] = {field: field for field in entry.fields}
            else:
                tables.setdefault(group or _TOP, {})[name] = key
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
            if isinstance(item, h5py.Dataset) and item.shape:
                contents[key] = _Entry(len(item), item.dtype.names)

        with h5py.File(path, "r") as file:
            file.visititems(note)
        super().__init__(path, contents, tree)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        h5py = import_extra("h5py", feature=f"reading {self.label}", extra="hdf5")
        with h5py.File(self.label, "r") as file:
            if self._compound is None:
                yield from sliced(self.label, {name: file[self._keys[name]] for name in names})
                return
            for chunk in sliced(self.label, {"rows": file[self._compound].fields(list(names))}):
                yield {name: chunk["rows"][name] for name in names}
