"""The files that a folder, a pattern or an ``@list`` stands for."""

import glob
import os
import re
from pathlib import Path

from gpucal._base.errors import InputError
from gpucal._base.words import natural_key
from gpucal._formats.lines import Lines
from gpucal._formats.table import PathName, decoding

_TABLE = re.compile(
    r"\.(parquet|pq|root|npz|npy|feather|arrow|h5|hdf5|lh5|[ct]sv(\.(gz|bz2|xz|zst))?)$", re.I
)
# Beside tables, these are more likely notes.
_PLAIN_TEXT = re.compile(r"\.(txt|dat)(\.(gz|bz2|xz|zst))?$", re.I)
_MOST_LIST_BYTES = 1 << 26


def expand_input(name: PathName, rather: tuple[str, ...] = ()) -> list[str]:
    """A file that exists is itself, whatever its name. Others come in natural order.

    A folder stands for its tables, unless it has files with the extensions in ``rather``.
    """
    text = os.fspath(name)
    if found := [
        file for end in rather for file in _found(str(Path(glob.escape(text), f"*{end}")))
    ]:
        return found
    if text.startswith("@") and not os.path.lexists(text):
        return _listed(Path(at_home(text[1:])))
    return _matching(text)


def _listed(path: Path) -> list[str]:
    files = []
    for line in listed_lines(path):
        entry = at_home(line.strip('"'))
        beside = Path(glob.escape(str(path.parent)), entry)
        if os.path.lexists(path.parent / entry):
            entry = str(path.parent / entry)
        elif _found(str(beside)):
            entry = str(beside)
        elif not os.path.lexists(entry) and not _found(entry):
            raise InputError(f"{path} lists {line[:200]}, but there is no such file")
        files += _matching(entry)
    if not files:
        raise InputError(f"{path} lists no file")
    return files


def _matching(name: str) -> list[str]:
    if os.path.isdir(name):  # noqa: PTH112, since Path raises on a name that is too long
        return _in_folder(Path(name))
    if os.path.lexists(name) or not re.search(r"[*?[]", name):
        return [name]
    if not (found := _found(name)):
        raise InputError(f"no file matches {name}")
    files = [file for file in found if not Path(file).is_dir()]
    return files or [file for folder in found for file in _in_folder(Path(folder))]


def _found(pattern: str) -> list[str]:
    matches = glob.glob(at_home(pattern), recursive=True)  # noqa: PTH207
    return sorted(matches, key=natural_key)


def at_home(name: str) -> str:
    """With ~ expanded, which a shell does not do in quotes or in a list."""
    return os.path.expanduser(name)  # noqa: PTH111, since Path raises for an unknown user


def _in_folder(folder: Path) -> list[str]:
    with decoding(str(folder)):
        files = [str(f) for f in folder.iterdir() if f.name[0] not in "._" and not f.is_dir()]
    for kind in (_TABLE, _PLAIN_TEXT):
        if tables := [*filter(kind.search, files)]:
            return sorted(tables, key=natural_key)
    raise InputError(f"{folder} is a folder with no table in it: name the files, or a pattern")


def listed_lines(path: Path) -> list[str]:
    """The lines of a list, without blank ones and comments."""
    text = b""
    with decoding(str(path)):
        for block in Lines(path).blocks(_MOST_LIST_BYTES // 4):
            if len(text := text + block) > _MOST_LIST_BYTES:
                raise InputError(f"{path} is too long for a list: the limit is 64 MB")
    lines = map(str.strip, text.decode().splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def looks_like_file(word: str) -> bool:
    """Rather than like a channel's name."""
    if _TABLE.search(word) or _PLAIN_TEXT.search(word):
        return True
    return not word.isdecimal() and os.path.isfile(word)  # noqa: PTH113, as above
