"""What every format offers the reader: named columns, in chunks."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, TypeVar

from gpucal._base.errors import GpucalError, InputError
from gpucal._base.threads import thread_count

T = TypeVar("T")
PathName: TypeAlias = str | os.PathLike[str]
# Columns by the table's own names, each of any type that ``as_column`` takes, or of lists.
Chunk: TypeAlias = dict[str, Any]

CHUNK_ROWS = 1 << 20
# The key under which a file holds our notes, as JSON.
NOTES_KEY = "gpucal_notes"
# The units of time and length that gpucal converts.
KNOWN_UNIT = r"[fpnuµμm]?s(?:ec)?|[uµμmc]?m"
# What an attribute or a column's metadata calls its unit.
UNIT_KEYS = r"(?i)units?"
# A name and its unit: "t1 [ps]", "t1 (ps)" or "t1/ps". A bare number in brackets is an index.
_WITH_UNIT = re.compile(rf"(.+?)\s*(?:[\[(](?!\d+[\])])\s*([^][()]+?)\s*[\])]|/\s*({KNOWN_UNIT}))")


class Part(NamedTuple):
    """A whole file, or a run of the row groups of a Parquet file."""

    path: str
    row_groups: range | None = None
    # The file's place among all inputs, where this is a share of them.
    place: int | None = None


class Table(ABC):
    """A source of columns. It keeps no file open between calls, so a run may have thousands."""

    # The rows of each piece that can be read on its own, in a format that has such pieces.
    group_rows: Sequence[int] = ()
    # What ``TableWriter`` was asked to note, in a format that has room for it.
    notes: str | bytes = ""
    # Other names for columns, folded.
    aliases: Mapping[str, str] = MappingProxyType({})
    # Those that are stated apart from the columns' names.
    units: Mapping[str, str] = MappingProxyType({})
    # Whether it goes on from another file, as the next part of one stream.
    is_continuation = False

    def __init__(self, label: str, names: Sequence[str], rows: int) -> None:
        self.label = label
        self.names = list(names)
        # An estimate, where only reading everything would tell.
        self.rows = rows
        self.warnings: list[str] = []

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """The named columns, about a million values at a time."""

    def head(self, names: Sequence[str], rows: int) -> Iterator[Chunk]:
        """As ``chunks``, for a caller that stops after so many rows."""
        return self.chunks(names)

    def copies(self, names: Sequence[str]) -> Iterator[tuple[Chunk, Chunk]]:
        """Each chunk, with all columns of its rows in types that hold for the whole table."""
        return ((chunk, chunk) for chunk in self.chunks(self.names))

    def numbers(self, column: Any, name: str) -> Any:
        """A chunk's column that must hold numbers; a format of text says here why it does not."""
        return column

    def take_as_names(self, name: str, most_decimals: int) -> None:  # noqa: B027
        """Have a format of text read this column as names, if its cells are such as 7001.1."""

    def unit_of(self, name: str) -> str | None:
        """The unit that the table states for a column."""
        match = _with_unit(name.strip())
        return (match and (match[2] or match[3])) or self.units.get(name) or None

    def place(self, row: int) -> str:
        """Where a user finds this row."""
        return f"{self.label}, row {row:,} (from 0)"

    def describe_columns(self) -> str:
        """For a message about a column that is not there."""
        shown = ", ".join(name[:40] or "(unnamed)" for name in self.names[:40])
        return f"Its columns are: {shown}{', ...' if len(self.names) > 40 else ''}"


def fold(name: str) -> str:
    """A column's name without its letter case and padding, and with plain single spaces."""
    return " ".join(name.strip().strip("\ufeff\u200b\"'").split()).casefold()


def bare_name(name: str) -> str:
    """Folded, and without its unit."""
    match = _with_unit(folded := fold(name))
    return match[1] if match else folded


def _with_unit(name: str) -> re.Match[str] | None:
    return _WITH_UNIT.fullmatch(name) if len(name) < 200 else None


def file_identity(path: PathName) -> object:
    """Equal for two names of one file, links included, whether or not it exists yet."""
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def choose_tree(label: str, trees: Sequence[str], asked: str | None, noun: str) -> str:
    """The one that was asked for, or the only one."""
    found = list(trees)
    if asked is not None:
        wanted = asked.strip("/")
        found = [tree for tree in trees if tree == wanted]
        found = found or [tree for tree in trees if tree.rpartition("/")[2] == wanted]
    if len(found) == 1:
        return found[0]
    if not trees:
        raise InputError(f"{label} holds no {noun}")
    cause = f"several {noun}s" if found else f"no {noun} named {asked}"
    raise InputError(f"{label} holds {cause}. Choose with --tree from: {', '.join(trees)}")


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Fetch each item in another thread while the caller works on the one before."""
    if thread_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


@contextmanager
def decoding(label: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except (GpucalError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise InputError(f"cannot read {label}: {os.strerror(error.errno)}") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"cannot read {label}: it is truncated or corrupt ({detail})") from error
