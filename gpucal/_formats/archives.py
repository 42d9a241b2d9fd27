"""NumPy files, and others whose tables are compound arrays or groups of one array a column."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from gpucal._base.errors import InputError
from gpucal._formats.in_memory import sliced
from gpucal._formats.table import KNOWN_UNIT, Chunk, Table, choose_tree

_TOP = "."
# The fields that a compound array's one unit is taken to be of.
_TIMES = r"(?i)t\d?$|.*time|dt$|s12$|to[af]|tdc|expected|offset|error"


class Entry(NamedTuple):
    """One array of the file."""

    rows: int
    fields: tuple[str, ...] | None
    # One, or one for each field.
    units: tuple[str, ...] = ()


class Archive(Table):
    def __init__(self, path: Path, contents: Mapping[str, Entry], tree: str | None) -> None:
        tables: dict[str, dict[str, str]] = {}
        units: dict[str, dict[str, str]] = {}
        for key, entry in contents.items():
            group, _, name = key.rpartition("/")
            table = key if entry.fields else group or _TOP
            for field, unit in zip_longest(entry.fields or [name], entry.units, fillvalue=""):
                if len(entry.units) == 1 and entry.fields:
                    unit = entry.units[0] * bool(re.match(_TIMES, field))
                if field:
                    # In the name, a unit lasts into the files that apply writes.
                    shown = f"{field} [{unit}]" if _is_other_unit(unit) else field
                    tables.setdefault(table, {})[shown] = field if entry.fields else key
                    units.setdefault(table, {})[shown] = unit
        # A lone array beside a table is a note, such as the run number.
        names = [name for name, columns in tables.items() if len(columns) > 1] or list(tables)
        chosen = choose_tree(str(path), names, _TOP if tree == "/" else tree, "table")
        # The compound array, if the table is one, and each column's field or path.
        self._compound, self._keys = chosen if chosen in contents else None, tables[chosen]
        self.units = units[chosen]
        keys = [chosen] if self._compound else self._keys.values()
        super().__init__(str(path), list(self._keys), max(contents[key].rows for key in keys))


def _is_other_unit(unit: str) -> bool:
    """A time or a length that would be misread without its unit."""
    is_known = re.fullmatch(rf"{KNOWN_UNIT}|(pico|micro|milli|femto)?seconds?", unit)
    return bool(is_known) and unit not in ("ns", "mm")


class NumpyTable(Archive):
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


def _entry(arrays: Any, key: str) -> Entry | None:
    """From the header alone, so that a column which is not used is never loaded."""
    if isinstance(arrays, dict):
        return Entry(len(arrays[key]), arrays[key].dtype.names)
    if f"{key}.npy" not in arrays.zip.namelist():
        raise InputError(f"{arrays.zip.filename} is a zip archive, not .npz: unpack it first")
    with arrays.zip.open(f"{key}.npy") as member:
        short = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
            member
        )
    return Entry(shape[0], dtype.names) if shape else None
