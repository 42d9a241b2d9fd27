"""What the checks need to know of an input, and the compact form of its pairs does not hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gpucal._base.hashing import lots
from gpucal._base.types import Array
from gpucal._data.channels import common_channels
from gpucal._data.clock import Clock

# Rows are drawn in runs, so that pairs which share a hit stay together.
RUN = 32
_MOST_ROWS = 1 << 16


@dataclass(frozen=True)
class Origin:
    """``excerpt`` has some usable rows in their order, or all of them if there are few.

    Its columns are ``row`` (among the usable pairs), ``ch1, ch2`` (IDs), ``t1, t2`` (as stored,
    in counts of ``clock``), ``s12`` and ``delta`` (ns), and the input's optional columns, whether
    or not the fit uses them. A charge that was not read is NaN.
    """

    excerpt: Mapping[str, Array] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    # The most that two hits of a pair can be apart, in ns, where that is on record.
    window: float | None = None
    # The first usable pair of each of the inputs.
    input_starts: tuple[int, ...] = (0,)

    def keep(self, usable: Array) -> Origin:
        """After the other pairs are dropped."""
        lost = np.flatnonzero(~usable)
        starts = tuple(start - int(np.searchsorted(lost, start)) for start in self.input_starts)
        if not self.excerpt:
            return replace(self, input_starts=starts)
        kept = usable[self.excerpt["row"]]
        excerpt = {name: column[kept] for name, column in self.excerpt.items()}
        excerpt["row"] -= np.searchsorted(lost, excerpt["row"])
        return replace(self, excerpt=excerpt, input_starts=starts)


class Excerpter:
    """Draws the excerpt from a stream of chunks."""

    def __init__(self) -> None:
        self._chance = 1.0
        self._parts: list[dict[str, Array]] = []

    def choose(self, start: int, count: int) -> Array:
        """The wanted ones among the next ``count`` usable rows, which begin at ``start``."""
        while self._chance * (start + count) > _MOST_ROWS:
            self._chance /= 2
        runs = np.arange(start // RUN, -(-(start + count) // RUN))
        rows = (runs[lots(runs) < self._chance, None] * RUN + np.arange(RUN)).ravel()
        return np.asarray(rows[(rows >= start) & (rows < start + count)])

    def add(self, rows: Array, columns: Mapping[str, Array]) -> None:
        self._parts.append({"row": rows, **columns})

    def finish(self) -> dict[str, Array]:
        if not self._parts:
            return {}
        names = [name for name in self._parts[0] if all(name in part for part in self._parts)]
        table = {name: _joined(name, [part[name] for part in self._parts]) for name in names}
        drawn = lots(table["row"] // RUN) < self._chance
        return {name: column[drawn] for name, column in table.items()}


def _joined(name: str, parts: list[Array]) -> Array:
    return np.concatenate(common_channels(parts) if name in ("ch1", "ch2", "event") else parts)
