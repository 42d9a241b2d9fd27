"""ROOT files: TTree and RNTuple."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uproot

from gpucal._base.errors import InputError
from gpucal._base.words import some_of
from gpucal._formats.arrow import to_arrow
from gpucal._formats.leaf_lists import leaves_of, read_leaves
from gpucal._formats.table import CHUNK_ROWS, NOTES_KEY, Chunk, Table, choose_tree, fold

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_FIRST_EVENTS = 1 << 14


class _UnreadableError(InputError):
    """A branch that is not damaged, but that uproot cannot make a column of."""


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
            # The leaf of each column that is part of a leaf list, and its full name.
            self._leaves: dict[str, str] = {}
            full_names = self._open_leaf_lists(found) if separator == "/" else {}
            super().__init__(str(path), list(self._keys), found.num_entries)
            self.aliases = full_names
            if classes.get(NOTES_KEY) == "TObjString":
                self.notes = str(file[NOTES_KEY])

    def _open_leaf_lists(self, tree: Any) -> dict[str, str]:
        """Put a column for each leaf in its branch's place, under the leaf's name if it is free."""
        lists = {name: leaves_of(tree[key]) for name, key in self._keys.items()}
        uses = Counter(fold(each) for name, leaves in lists.items() for each in leaves or [name])
        keys, self._keys, full_names = self._keys, {}, {}
        for name, leaves in lists.items():
            if not leaves:
                self._keys[name] = keys[name]
            for leaf in leaves:
                column = leaf if uses[fold(leaf)] == 1 else f"{name}.{leaf}"
                self._keys[column], self._leaves[column] = keys[name], leaf
                full_names[fold(f"{name}.{leaf}")] = column
        return full_names

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        with _open(self.label) as file:
            yield from self._chunks(file[self._tree], names)

    def _chunks(self, tree: Any, names: Sequence[str]) -> Iterator[Chunk]:
        import awkward as ak

        by_branch: dict[str, list[str]] = {}
        for name in names:
            by_branch.setdefault(self._keys[name], []).append(name)
        start, step = 0, _FIRST_EVENTS
        while start < tree.num_entries:
            stop, chunk = min(start + step, tree.num_entries), Chunk()
            for key, columns in by_branch.items():
                chunk |= self._read(columns, tree[key], start, stop)
            yield {name: chunk[name] for name in names}
            lists = [column for column in chunk.values() if column.ndim > 1]
            values = max([stop - start, *(int(ak.sum(ak.num(column))) for column in lists)])
            start, step = stop, max(1, (stop - start) * CHUNK_ROWS // values)

    def _read(self, names: list[str], branch: Any, start: int, stop: int) -> Chunk:
        """The columns of one branch."""
        name = names[0]
        if getattr(branch, "num_entries", stop) < stop:
            raise _UnreadableError(f"{self.label}: branch {name} has fewer entries than its tree")
        if name in self._leaves:
            leaves = read_leaves(branch, [self._leaves[name] for name in names], start, stop)
            return {name: leaves[self._leaves[name]] for name in names}
        try:
            column = branch.array(entry_start=start, entry_stop=stop)
            if len(column) != stop - start:
                raise ValueError(f"branch {name} lacks entries")
            if not _holds_numbers(branch):
                to_arrow(column, name)
        except MemoryError:
            raise
        except Exception as error:
            if _holds_numbers(branch) or not _is_sound(branch, error):
                raise
            raise _UnreadableError(
                f"{self.label}: branch {name} holds C++ objects that only their own code can "
                "read: copy the branches that you need to a plain tree"
            ) from error
        return {name: column}

    def copies(self, names: Sequence[str]) -> Iterator[tuple[Chunk, Chunk]]:
        with _open(self.label) as file:
            tree = file[self._tree]
            lost = [n for n in self.names if n not in names and not self._is_readable(tree, n)]
            if lost:
                self.warnings.append(
                    f"{self.label}: these branches cannot be read, and are not in the output: "
                    + some_of(lost, 200)
                )
            for chunk in self._chunks(tree, [name for name in self.names if name not in lost]):
                yield chunk, chunk

    def _is_readable(self, tree: Any, name: str) -> bool:
        """Objects may fail in any entry, so those take a pass."""
        branch = tree[self._keys[name]]
        if name in self._leaves or _holds_numbers(branch):
            return bool(getattr(branch, "num_entries", self.rows) >= self.rows)
        try:
            deque(self._chunks(tree, [name]), maxlen=0)
        except _UnreadableError:
            return False
        return True

    def place(self, row: int) -> str:
        return f"{self.label}, entry {row:,} of {self._tree}"


def _holds_numbers(branch: Any) -> bool:
    """Numbers or lists of them, for which a failure can only mean damage."""
    if not isinstance(branch, uproot.TBranch):  # a field of an RNTuple
        return False
    if len(branch.member("fLeaves")) != 1:
        return False
    kind = branch.interpretation
    return isinstance(kind.content if isinstance(kind, uproot.AsJagged) else kind, uproot.AsDtype)


def _is_sound(branch: Any, error: Exception) -> bool:
    """Whether the branch's bytes can be had, and only their meaning is unknown."""
    if isinstance(error, NotImplementedError):
        return True
    try:
        return all(branch.basket(n).data is not None for n in range(branch.num_baskets))
    except Exception:
        return False
