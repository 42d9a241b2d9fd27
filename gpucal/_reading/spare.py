"""Columns that only the checks use. A flaw in one costs neither the run nor a row."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.arrays import split_empty
from gpucal._data.channels import factorize
from gpucal._data.origin import FEW_VALUES, unused_key
from gpucal._reading.reader import Reader
from gpucal._reading.rows import Rows

# The builder carries this column into the excerpt: each row's place among the values read. Pairs
# that are matched from hits have one for each hit.
PLACE = "place"
_PLACES = "place1", "place2"
_NAMES = ("q1", "q2", "event")
# Only so many values are read, of so many unused columns, so that a large run hardly pays for them.
_MOST_VALUES, _MOST_UNUSED = 1 << 19, 12


class SpareColumns:
    """Notes where the first rows came from, and afterwards fetches their other columns."""

    def __init__(self) -> None:
        self._counts: dict[Reader, int] = {}
        self._seen = 0

    def mark(self, reader: Reader, rows: Rows) -> None:
        """Give the chunk its column of places, in which −1 is beyond what will be read."""
        count = len(next(iter(rows.columns.values())))
        wanted = min(count, _MOST_VALUES - self._seen)
        rows.columns[PLACE] = np.broadcast_to(np.int32(-1), count)
        if wanted:
            rows.columns[PLACE] = places = np.full(count, -1, np.int32)
            places[:wanted] = np.arange(self._seen, self._seen + wanted, dtype=np.int32)
            self._counts[reader] = self._counts.get(reader, 0) + wanted
            self._seen += wanted

    def fill(self, excerpt: Mapping[str, Array]) -> dict[str, Array]:
        """The excerpt with them, as floats: NaN where unread or unusable. Events are renumbered."""
        filled = {name: v for name, v in excerpt.items() if name not in (PLACE, *_PLACES)}
        if (places := excerpt.get(PLACE)) is None:
            both = [excerpt[name] for name in _PLACES if name in excerpt]
            return filled | self._unused(both) if both else filled
        names = [name for name in _NAMES if name not in excerpt]
        for reader, start, count in self._heads():
            mine = np.flatnonzero((places >= start) & (places < start + count))
            for name, values in _first_values(reader.head, names, count).items():
                column = filled.setdefault(name, np.full(len(places), np.nan))
                values = values[places[mine] - start]
                column[mine] = start + _numbered(values) if name == "event" else values
        return filled | self._unused([places, places])

    def _heads(self) -> Iterator[tuple[Reader, int, int]]:
        start = 0
        for reader, count in self._counts.items():
            yield reader, start, count
            start += count

    def _unused(self, places: list[Array]) -> dict[str, Array]:
        """The unused columns that have a few values, at these places of each hit."""
        names = [name for reader in [*self._counts][:1] for name in reader.unused[:_MOST_UNUSED]]
        parts: dict[str, list[Array]] = {name: [] for name in names}
        for reader, _, count in self._heads():
            found = _first_values(reader.head_as_stored, [*parts.keys() & reader.unused], count)
            kinds = {name: _as_kinds(values) for name, values in found.items()}
            parts = {name: [*parts[name], v] for name, v in kinds.items() if v is not None}
        columns: dict[str, Array] = {}
        for name in (name for name in names if name in parts):
            if len({part.dtype.kind for part in parts[name]}) == 1:
                unknown = "" if parts[name][0].dtype.kind == "U" else np.nan
                values = np.concatenate([*parts[name], [unknown]])
                columns |= {unused_key(name, hit): values[at] for hit, at in enumerate(places, 1)}
        return columns


def _first_values(
    head: Callable[[Collection[str], int], dict[str, Array]], names: Collection[str], count: int
) -> dict[str, Array]:
    with suppress(InputError):
        return head(names, count) if names else {}
    found: dict[str, Array] = {}
    for name in names:
        with suppress(InputError):
            found |= head([name], count)
    return found


def _as_kinds(column: Array) -> Array | None:
    """As the excerpt has an unused column; None if it has many values, or no plain ones."""
    values, empty = split_empty(column)
    if (
        values.dtype.kind not in "biufU"
        or len(np.unique(values[:: len(values) // 500 + 1])) > FEW_VALUES
    ):
        return None
    if values.dtype.kind == "U":
        return values if empty is None else np.where(empty, "", values)
    return np.where(False if empty is None else empty, np.nan, values.astype(np.float64))


def _numbered(events: Array) -> Floats:
    numbers: Floats = factorize(np.asarray(events))[1].astype(np.float64)
    return (
        numbers if type(events) is np.ndarray else np.where(np.ma.getmask(events), np.nan, numbers)
    )
