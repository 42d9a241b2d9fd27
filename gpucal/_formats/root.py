"""ROOT files: TTree and RNTuple."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uproot
from uproot.interpretation.identify import UnknownInterpretation

from gpucal._base.errors import InputError
from gpucal._formats.table import CHUNK_ROWS, NOTES_KEY, Chunk, Table, choose_tree

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_FIRST_EVENTS = 1 << 14


@contextmanager
def _open(path: str) -> Iterator[Any]:
    # Given a name, uproot would take a colon in it for the start of a tree's name or of a URL.
    with Path(path).open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


class RootTable(Table):
    def __init__(self, path: Path, tree: str | None) -> None:
        with _open(str(path)) as file:
            if path.stat().st_size < file.file.fEND:
                raise InputError(f"{path} is truncated: its header says {file.file.fEND:,} bytes")
            # Without a cycle, a name means the newest; older cycles are earlier saves of it.
            classes = file.classnames(cycle=tree is not None and ";" in tree)
            trees = [name for name, kind in classes.items() if kind in _TREE_CLASSES]
            self._tree = choose_tree(str(path), trees, tree, "tree")
            found = file[self._tree]
            keys = found.keys()
            # Only the innermost branches or fields are columns.
            separator = "." if classes[self._tree] == "ROOT::RNTuple" else "/"
            parents = {key.rpartition(separator)[0] for key in keys}
            self._keys = {key.rpartition("/")[2]: key for key in keys if key not in parents}
            if len(self._keys) < len(set(keys) - parents):  # equal names under two parents
                self._keys = {key: key for key in keys if key not in parents}
            super().__init__(str(path), list(self._keys), found.num_entries)
            if classes.get(NOTES_KEY) == "TObjString":
                self.notes = str(file[NOTES_KEY])

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        import awkward as ak

        with _open(self.label) as file:
            tree = file[self._tree]
            branches = {name: tree[self._keys[name]] for name in names}
            start, step = 0, _FIRST_EVENTS
            while start < tree.num_entries:
                stop = min(start + step, tree.num_entries)
                chunk = {name: self._read(name, branches[name], start, stop) for name in names}
                yield chunk
                lists = [column for column in chunk.values() if column.ndim > 1]
                values = max([stop - start, *(int(ak.sum(ak.num(column))) for column in lists)])
                start, step = stop, max(1, (stop - start) * CHUNK_ROWS // values)

    def _read(self, name: str, branch: Any, start: int, stop: int) -> Any:
        try:
            column = branch.array(entry_start=start, entry_stop=stop)
        except (UnknownInterpretation, NotImplementedError, ValueError) as error:
            if isinstance(error, ValueError) and "cannot produce Awkward" not in str(error):
                raise
            raise InputError(
                f"{self.label}: branch {name} holds C++ objects that only their own code can "
                "read: copy the branches that you need to a plain tree"
            ) from error
        if len(column) != stop - start:
            raise InputError(f"{self.label}: branch {name} has fewer entries than its tree")
        return column

    def place(self, row: int) -> str:
        return f"{self.label}, entry {row:,} of {self._tree}"
