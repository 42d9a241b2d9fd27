"""What the checks need to know of an input, and the compact form of its pairs does not hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from gpucal._base.hashing import lots
from gpucal._base.threads import blocks
from gpucal._base.types import Array
from gpucal._data.clock import Clock
from gpucal._data.columns import joined

# Rows are drawn in blocks, so that pairs which share a hit stay together.
EXCERPT_BLOCK = 32
_MOST_ROWS = 1 << 16
_LOTS_IN_CACHE = 1 << 13
MOST_BY_VALUES = 8192
# A column with no more values may say what kind of hit each is.
FEW_VALUES = 8
# The keys of ``Origin.event_counts``, as they stand in a summary.
TOO_SMALL, IN_LINE = "events_too_small", "events_in_line"


@dataclass(frozen=True)
class Origin:
    """Where packed pairs came from, and a sample of them as they were read.

    ``excerpt`` has some usable rows in their order, or all of them if there are few.
    Its columns are ``row`` (among the usable pairs), ``ch1, ch2`` (IDs), ``t1, t2`` (as stored,
    in counts of ``clock``), ``s12`` and ``delta`` (ns), and the input's optional columns, whether
    or not the fit uses them. A charge that was not read is NaN. For the columns that gpucal has no
    use for, see ``unused_key``. Of whole events, ``row`` is a hit's and ``apart`` leads to another.
    """

    excerpt: Mapping[str, Array] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    # The most that two hits of a pair can be apart, in ns, where that is on record.
    window: float | None = None
    # The first usable pair of each of the inputs.
    input_starts: tuple[int, ...] = (0,)
    # The sorted distinct values of the column "by". Where there are too many, they are thinned
    # to quantiles, from the least to the greatest.
    by_values: Array | None = None
    by_is_thinned: bool = False
    # The hits that were read, if the pairs were matched here.
    hits: int = 0
    # The cuts and the matching, to be stored with the settings.
    choices: Mapping[str, Any] = field(default_factory=dict)
    # What a job has counted while it prepared the pairs. Those of shares add up.
    tallies: Mapping[tuple[str, Any], float] = field(default_factory=dict)

    # Where the rows are the hits of whole events: the columns that those have slopes along, counts
    # of the odd events, and the share of the hits that repeat another exactly.
    slopes: tuple[str, ...] | None = None
    event_counts: Mapping[str, int] = field(default_factory=dict)
    repeated_share: float = 0.0

    @property
    def has_whole_events(self) -> bool:
        return self.slopes is not None

    @property
    def summary(self) -> dict[str, int]:
        """What a summary says of it."""
        odd = (TOO_SMALL, IN_LINE)[: self.has_whole_events + bool(self.slopes)]
        counts = {key: self.event_counts.get(key, 0) for key in odd}
        return ({"hits": self.hits} if self.hits else {}) | counts

    def with_by(self, column: Array) -> Origin:
        """With the values of the pairs' column "by"."""
        # Runs of one value are the rule, and need no sorting.
        values = np.unique(np.append(column[:1], column[1:][column[1:] != column[:-1]]))
        thinned = len(values) > MOST_BY_VALUES
        if thinned:
            values = values[np.linspace(0, len(values) - 1, MOST_BY_VALUES).round().astype(int)]
        return replace(self, by_values=values, by_is_thinned=thinned)

    def keep(self, usable: Array) -> Origin:
        """After the other pairs are dropped."""
        lost = np.flatnonzero(~usable)
        return self.renumbered(lambda rows: rows - np.searchsorted(lost, rows))

    def part(self, rows: slice) -> Origin:
        return self.renumbered(lambda old: old.clip(rows.start, rows.stop) - rows.start)

    def renumbered(self, kept_before: Callable[[Array], Array]) -> Origin:
        """After some pairs are dropped. The function counts the kept ones ahead of each row."""
        starts = tuple(kept_before(np.array(self.input_starts)).tolist())
        if not self.excerpt:
            return replace(self, input_starts=starts)
        old = self.excerpt["row"]
        changed = {"row": kept_before(old)}
        kept = kept_before(old + 1) > changed["row"]
        if "apart" in self.excerpt:
            partners = old + self.excerpt["apart"]
            changed["apart"] = kept_before(partners) - changed["row"]
            kept &= kept_before(partners + 1) > kept_before(partners)
        excerpt = {name: column[kept] for name, column in {**self.excerpt, **changed}.items()}
        return replace(self, excerpt=excerpt, input_starts=starts)


def starts_of(ends: Sequence[int]) -> tuple[int, ...]:
    """``Origin.input_starts``, from where each input's rows end; that is zero if it has none."""
    return tuple(accumulate(ends[:-1], max, initial=0))


def unused_key(name: str, hit: int) -> str:
    """The excerpt's name for an unused column of a few values: floats or NaN, or text or ""."""
    return f"{hit}:{name}"


def unused_values(excerpt: Mapping[str, Array]) -> Iterator[tuple[str, Array, Array]]:
    """Each such column's name, its values with a row for each hit, and which of them are known."""
    for name in (key[2:] for key in excerpt if key.startswith(unused_key("", 1))):
        values = np.array([excerpt[unused_key(name, hit)] for hit in (1, 2)])
        yield name, values, values != "" if values.dtype.kind == "U" else np.isfinite(values)


def join_origins(
    origins: Sequence[Origin], sizes: Sequence[int], inputs: Sequence[tuple[str, ...]]
) -> Origin:
    """Of consecutive shares of the pairs, given each one's size and the names of its inputs."""
    per_input: Counter[str | int] = Counter()
    for origin, size, names in zip(origins, sizes, inputs, strict=True):
        counts = np.diff([*origin.input_starts, size]).tolist()
        for place, count in enumerate(counts):
            per_input[names[place] if len(names) == len(counts) else place] += count

    # A share draws by the lots of its own rows, so one chance on those thins all shares evenly.
    drawn = sum(len(origin.excerpt.get("row", ())) for origin in origins)
    chance = _MOST_ROWS / sum(sizes) if drawn > 1.5 * _MOST_ROWS else 1.0
    parts = []
    for number, (origin, start) in enumerate(zip(origins, accumulate([0, *sizes]), strict=False)):
        if len(origin.excerpt.get("row", ())):
            kept = lots(origin.excerpt["row"] // EXCERPT_BLOCK) < chance
            part = {name: column[kept] for name, column in origin.excerpt.items()}
            part["row"] += start
            if "event" in part and part["event"].dtype.kind == "f":  # numbered by each share
                part["event"] = part["event"] * len(origins) + number
            parts.append(part)
    filled = [origin for origin, size in zip(origins, sizes, strict=True) if size]
    windows = [origin.window for origin in filled if origin.window is not None]
    by_values, by_is_thinned = _joined_by(origins, sizes)
    return Origin(
        excerpt=_joined_tables(parts),
        clock=filled[0].clock,
        window=max(windows) if len(windows) == len(filled) else None,
        input_starts=tuple(accumulate([*per_input.values()][:-1], initial=0)),
        by_values=by_values,
        by_is_thinned=by_is_thinned,
        hits=sum(origin.hits for origin in origins),
        choices=filled[0].choices,
        tallies=sum((Counter(origin.tallies) for origin in origins), Counter()),
        slopes=filled[0].slopes,
        event_counts=sum((Counter(origin.event_counts) for origin in origins), Counter()),
        repeated_share=max(origin.repeated_share for origin in filled),
    )


def _joined_by(origins: Sequence[Origin], sizes: Sequence[int]) -> tuple[Array | None, bool]:
    """Where they must be thinned, each value stands for an equal part of its share's pairs."""
    shares = [
        (origin.by_values, size)
        for origin, size in zip(origins, sizes, strict=True)
        if size and origin.by_values is not None
    ]
    if not shares:
        return None, False
    values, rows = np.unique(joined([part for part, _ in shares], "by"), return_inverse=True)
    if len(values) <= MOST_BY_VALUES:
        return values, any(origin.by_is_thinned for origin in origins)
    weights = np.concatenate([np.full(len(part), size / len(part)) for part, size in shares])
    below = np.cumsum(np.bincount(rows, weights))
    chosen = np.searchsorted(below, np.linspace(0, below[-1], MOST_BY_VALUES))
    return values[np.unique(chosen)], True


class ExcerptSampler:
    """Draws the excerpt from a stream of chunks."""

    def __init__(self) -> None:
        self._chance = 1.0
        self._parts: list[dict[str, Array]] = []

    def expect(self, rows: int) -> None:
        """No more is drawn than so many rows call for."""
        while self._chance * rows > _MOST_ROWS:
            self._chance /= 2

    def choose(self, start: int, count: int) -> Array:
        """The wanted ones among the next ``count`` usable rows, which begin at ``start``."""
        self.expect(start + count)
        first, stop = start // EXCERPT_BLOCK, -(-(start + count) // EXCERPT_BLOCK)
        drawn = [np.empty(0, np.int64)]
        for some in blocks(slice(first, stop), _LOTS_IN_CACHE):
            is_drawn = lots(np.arange(some.start, some.stop)) < self._chance
            drawn.append(some.start + np.flatnonzero(is_drawn))
        rows = (np.concatenate(drawn)[:, None] * EXCERPT_BLOCK + np.arange(EXCERPT_BLOCK)).ravel()
        return np.asarray(rows[(rows >= start) & (rows < start + count)])

    def add(self, rows: Array, columns: Mapping[str, Array]) -> None:
        self._parts.append({"row": rows, **columns})

    def finish(self) -> dict[str, Array]:
        if not self._parts:
            return {}
        table = _joined_tables(self._parts)
        drawn = lots(table["row"] // EXCERPT_BLOCK) < self._chance
        return table if drawn.all() else {name: column[drawn] for name, column in table.items()}


def _joined_tables(parts: list[dict[str, Array]]) -> dict[str, Array]:
    """The columns that all parts have."""
    names = [name for name in parts[0] if all(name in part for part in parts)] if parts else []
    return {name: _joined(name, [part[name] for part in parts]) for name in names}


def _joined(name: str, parts: list[Array]) -> Array:
    """Only labels must be exact. Files may count their times in types that nothing unites."""
    return joined(parts, name) if name in ("ch1", "ch2", "event", "by") else np.concatenate(parts)
