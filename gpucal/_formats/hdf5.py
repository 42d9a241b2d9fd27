"""HDF5 files, whose tables are compound data sets or groups of one data set a column."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError, import_extra
from gpucal._formats.archives import Archive, Entry
from gpucal._formats.arrow import as_lists
from gpucal._formats.in_memory import sliced
from gpucal._formats.table import UNIT_KEYS, Chunk

# A vector of vectors in LEGEND's LH5 is a group of these two.
_VALUES, _ENDS = "flattened_data", "cumulative_length"


class Hdf5Table(Archive):
    def __init__(self, path: Path, tree: str | None) -> None:
        self._h5py = h5py = import_extra("h5py", feature=f"reading {path}", extra="hdf5")
        contents: dict[str, Entry] = {}

        def note(key: str, item: Any) -> None:
            if "pandas_type" in item.attrs:
                raise InputError(f"{path} is in pandas' own HDF5 layout: save it with to_parquet")
            if _holds_vectors(item):
                contents[key] = Entry(len(item[_ENDS]), None, _units(item) or _units(item[_VALUES]))
            elif isinstance(item, h5py.Dataset) and item.shape:
                contents[key] = Entry(len(item), tuple(_field_types(item)) or None, _units(item))

        def note_members(key: str, group: Any) -> None:
            """By their names, since a visit skips links to what it has met."""
            if isinstance(group, h5py.Group) and not _holds_vectors(group):
                for name in group:
                    is_external = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
                    if not is_external and (item := group.get(name)) is not None:
                        note(f"{key}/{name}".lstrip("/"), item)

        with h5py.File(path, "r") as file:
            note_members("", file)
            file.visititems(note_members)
            asked = (tree or "").strip("/")
            if asked and isinstance(file.get(asked, getlink=True), h5py.SoftLink | h5py.HardLink):
                note_members(asked, file.get(asked))
            # A table that has several names is still one.
            names = {file[key].id: key for key, entry in reversed(contents.items()) if entry.fields}
            kept = {*names.values(), asked}
        super().__init__(
            path, {k: v for k, v in contents.items() if not v.fields or k in kept}, tree
        )

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        with self._h5py.File(self.label, "r") as file:
            if self._compound is None:
                columns = {name: _column(file[self._keys[name]]) for name in names}
                yield from sliced(self.label, columns)
                return
            rows = _Fields(file[self._compound], [self._keys[name] for name in names], self._h5py)
            for chunk in sliced(self.label, {"rows": rows}):
                yield {name: chunk["rows"][self._keys[name]] for name in names}


def _field_types(data: Any) -> dict[str, Any]:
    """Of a compound data set, without those that NumPy lacks, such as PyTables' times."""
    kind, types = data.id.get_type(), {}
    for number in range(kind.get_nmembers() if hasattr(kind, "get_member_type") else 0):
        with suppress(TypeError):
            types[kind.get_member_name(number).decode()] = kind.get_member_type(number).dtype
    return types


class _Fields:
    """Some fields of a compound data set, read slice by slice."""

    def __init__(self, data: Any, names: Sequence[str], h5py: Any) -> None:
        types = _field_types(data)
        self._data, self._h5py = data, h5py
        self._dtype = np.dtype([(name, types[name]) for name in names])

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, rows: slice) -> Any:
        start, stop, _ = rows.indices(len(self))
        out = np.zeros((stop - start, *self._data.shape[1:]), self._dtype)
        if out.size:
            place = self._data.id.get_space()
            place.select_hyperslab((start, *[0] * (out.ndim - 1)), out.shape)
            self._data.id.read(self._h5py.h5s.create_simple(out.shape), place, out)
        return out


def _units(item: Any) -> tuple[str, ...]:
    """The attribute ``units``: one text, or one for each field."""
    stated = [item.attrs[key] for key in item.attrs if re.fullmatch(UNIT_KEYS, key)]
    texts = np.ravel(stated[0]).tolist() if stated else []
    return tuple(
        (t.decode(errors="replace") if isinstance(t, bytes) else str(t)).strip() for t in texts
    )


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
