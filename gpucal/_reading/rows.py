"""One chunk of a table, with its per-event lists flattened."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._data.arrays import CellError, as_column, split_empty
from gpucal._formats.arrow import holds_lists, to_arrow


@dataclass
class Rows:
    """Columns under our names, with the unusable rows marked."""

    # The table's row at which the chunk starts, and the values in each row if it has lists.
    start: int
    counts: Array | None
    columns: dict[str, Array] = field(default_factory=dict)
    unusable: Array | None = None
    dropped: Counter[str] = field(default_factory=Counter)

    def reject(self, rows: Array | None, reason: str) -> None:
        """Mark rows as unusable; each counts under the first reason that it meets."""
        if rows is not None and rows.any():
            fresh = rows if self.unusable is None else rows & ~self.unusable
            self.dropped += Counter({reason: int(np.count_nonzero(fresh))})
            self.unusable = rows if self.unusable is None else rows | self.unusable

    def usable(self) -> dict[str, Array]:
        """The columns without the rejected rows."""
        if self.unusable is None:
            return dict(self.columns)
        return {name: column[~self.unusable] for name, column in self.columns.items()}

    def table_rows(self, length: int) -> Array:
        """The table's row of each of the first values."""
        if self.counts is None:
            return self.start + np.arange(length)
        return self.start + np.repeat(np.arange(len(self.counts)), self.counts)[:length]


def flat_lists(values: Any, name: str) -> tuple[Any, Array] | None:
    """The flat values and each row's count, if the column holds lists."""
    if not holds_lists(values):
        return None
    import pyarrow.compute as pc

    lists = to_arrow(values, name)
    counts, empty = split_empty(as_column(pc.list_value_length(lists), name))
    return lists.flatten(), counts if empty is None else np.where(empty, 0, counts)


def common_counts(lists: list[tuple[str, Array]]) -> Array:
    """The number of values in each row, which all these named columns must agree on."""
    first, counts = lists[0]
    for name, others in lists:
        if (differ := counts != others).any():
            row = int(differ.argmax())
            raise CellError(f"{first} has {counts[row]} values, but {name} has {others[row]}", row)
    return counts
