"""Columns that only the checks use. A flaw in one costs neither the run nor a row."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import factorize
from gpucal._reading.reader import Reader
from gpucal._reading.rows import Rows

# The builder carries this column into the excerpt: each pair's place among the values read.
PLACE = "place"
_NAMES = ("q1", "q2", "event")
# Only so many values are read, so that a large run hardly pays for them.
_MOST_VALUES = 1 << 19


class SpareColumns:
    """Notes where the first pairs came from, and afterwards fetches their other columns."""

    def __init__(self) -> None:
        self._counts: dict[Reader, int] = {}
        self._seen = 0

    def mark(self, reader: Reader, rows: Rows) -> None:
        """Give the chunk its column of places, in which −1 is beyond what will be read."""
        count = len(rows.columns["ch1"])
        wanted = min(count, _MOST_VALUES - self._seen)
        rows.columns[PLACE] = np.broadcast_to(np.int32(-1), count)
        if wanted:
            rows.columns[PLACE] = places = np.full(count, -1, np.int32)
            places[:wanted] = np.arange(self._seen, self._seen + wanted, dtype=np.int32)
            self._counts[reader] = self._counts.get(reader, 0) + wanted
            self._seen += wanted

    def fill(self, excerpt: Mapping[str, Array]) -> dict[str, Array]:
        """The excerpt with them, as floats: NaN where unread or unusable. Events are renumbered."""
        filled = dict(excerpt)
        if (places := filled.pop(PLACE, None)) is None:
            return filled
        start, names = 0, [name for name in _NAMES if name not in excerpt]
        for reader, count in self._counts.items():
            mine = np.flatnonzero((places >= start) & (places < start + count))
            for name, values in _first_values(reader, names, count).items():
                column = filled.setdefault(name, np.full(len(places), np.nan))
                values = values[places[mine] - start]
                column[mine] = start + _numbered(values) if name == "event" else values
            start += count
        return filled


def _first_values(reader: Reader, names: Collection[str], count: int) -> dict[str, Array]:
    with suppress(InputError):
        return reader.head(names, count)
    found: dict[str, Array] = {}
    for name in names:
        with suppress(InputError):
            found |= reader.head([name], count)
    return found


def _numbered(events: Array) -> Floats:
    numbers: Floats = factorize(np.asarray(events))[1].astype(np.float64)
    return (
        numbers if type(events) is np.ndarray else np.where(np.ma.getmask(events), np.nan, numbers)
    )
