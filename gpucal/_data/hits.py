"""Whole events, in the compact form that the back ends hold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from gpucal._base.hashing import mixed
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._data.local_fit import UNTESTED, LocalFit
from gpucal._data.origin import IN_LINE, TOO_SMALL
from gpucal._data.pairs import TOO_FEW_HITS, PackedPairs


class Coordinate(NamedTuple):
    """A column that events have a slope along: by hit, or else for each of these channels."""

    values: Floats
    channels: Array | None = None

    def of_channels(self, channels: Array) -> Floats:
        assert self.channels is not None
        return self.values[find_channels(self.channels, channels)]

    def of_rows(self, rows: Array | slice) -> Coordinate:
        return Coordinate(self.values[rows]) if self.channels is None else self


@dataclass(frozen=True, eq=False, repr=False)
class PackedHits(PackedPairs):
    """Hits by event, on the host. A row is a hit: both ``first`` and ``second`` are its channel.

    ``delta`` is its time less the expected one, counted from some moment of its event. Its
    charge is both ``q1`` and ``q2``. The excerpt holds pairs, as ``pairs_at`` makes them.
    It extends ``PackedPairs`` so that the back ends can hold, cut and share out either kind of row.
    """

    # The first row of each event, and at last the number of rows.
    starts: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    coordinates: tuple[Coordinate, ...] = ()

    def coordinates_by_hit(self) -> list[Floats]:
        return [
            coordinate.values
            if coordinate.channels is None
            else coordinate.of_channels(self.channels)[self.first]
            for coordinate in self.coordinates
        ]

    def _ungrouped(self) -> PackedPairs:
        return PackedPairs(**{each.name: getattr(self, each.name) for each in fields(PackedPairs)})

    def select(self, rows: Array | slice) -> PackedPairs:
        """Hits without their events."""
        return self._ungrouped().select(rows)

    def boundary(self, row: int) -> int:
        return int(self.starts[np.searchsorted(self.starts, row)])

    def part(self, rows: slice) -> PackedHits:
        first, last = np.searchsorted(self.starts, [rows.start, rows.stop])
        return self._of(self.select(rows), self.starts[first : last + 1] - rows.start, rows)

    def _of(self, hits: PackedPairs, starts: Array, rows: Array | slice) -> PackedHits:
        coordinates = tuple(coordinate.of_rows(rows) for coordinate in self.coordinates)
        return PackedHits(**vars(hits), starts=starts, coordinates=coordinates)

    def keep(self, usable: Array, reason: str) -> PackedHits:
        """Hits that are not informative without the dropped ones go too."""
        if usable.all():
            return self
        kept = self._without_others(usable, reason)
        informative, counts = informative_hits(kept.starts, kept.first, kept.coordinates_by_hit())
        kept = kept._without_others(informative, TOO_FEW_HITS)
        total = Counter(kept.origin.event_counts) + Counter({TOO_SMALL: counts[TOO_SMALL]})
        return replace(kept, origin=replace(kept.origin, event_counts=total))

    def _without_others(self, usable: Array, reason: str) -> PackedHits:
        hits = self._ungrouped().keep(usable, reason)
        return self._of(hits, starts_among(self.starts, usable), usable)

    def pairs_at(self, rows: Array, partners: Array, first_row: int = 0) -> PackedPairs:
        """Pairs of hits, with the columns ``row``, ``event`` and ``apart``, as in an excerpt."""
        one, two = self.select(rows), self.select(partners)
        columns = one.columns | ({"q2": two.columns["q2"]} if "q2" in two.columns else {})
        event = self.starts[np.searchsorted(self.starts, rows, side="right") - 1]
        columns |= {"row": rows + first_row, "event": event + first_row, "apart": partners - rows}
        return replace(one, second=two.first, delta=one.delta - two.delta, columns=columns)

    def sample_at(self, rows: Array, first_row: int) -> PackedPairs:
        """These rows with their partners. A pair counts at its earlier row, so no hit is in two."""
        partners = partners_of(self.starts, rows, first_row)
        is_pair = (partners > rows) & (self.first[rows] != self.first[partners])
        return self.pairs_at(rows[is_pair], partners[is_pair], first_row)

    def chained(self) -> PackedPairs:
        """Pairs that link each event's hits in a random order, and lack its slopes."""
        fit = LocalFit(self.starts, self.coordinates_by_hit())
        event = fit.by_hit(np.arange(len(fit.sizes), dtype=np.uint64))
        order = np.argsort(event << 24 | mixed(np.arange(len(self)), 0) >> 40)
        is_pair = (event[1:] == event[:-1]) & (np.diff(self.first[order]) != 0)
        level = replace(self, delta=fit.residuals(self.delta))
        return level.pairs_at(order[:-1][is_pair], order[1:][is_pair])


def partners_of(starts: Array, rows: Array, first_row: int) -> Array:
    """By a reflection of each event's rows at a random place, as ``Partners`` in kernels/hits.h."""
    event = np.searchsorted(starts, rows, side="right") - 1
    begin, size = starts[event], starts[event + 1] - starts[event]
    turn = (mixed(first_row + begin, 0) >> 33).astype(np.int64) % size | (1 - size % 2)
    return np.asarray(begin + (turn - (rows - begin)) % size)


def starts_among(starts: Array, kept: Array) -> Array:
    """Of the events that keep any of their rows."""
    sizes = np.add.reduceat(kept, starts[:-1], dtype=np.int64)
    return np.append(0, np.cumsum(sizes[sizes > 0]))


def informative_hits(
    starts: Array, channel: Array, coordinates: Sequence[Floats]
) -> tuple[Array, Counter[str]]:
    """Which hits their event's own unknowns cannot absorb; and how many events have no such hit,
    or have some but lack a slope because they lie in a line."""
    if not len(channel):
        return np.empty(0, bool), Counter()
    sizes, informative, in_line = np.diff(starts), np.ones(len(channel), bool), np.zeros(1, bool)
    if coordinates:
        fit = LocalFit(starts, coordinates)
        informative = fit.freedom > UNTESTED
        in_line = np.rint(fit.sums(fit.variance)) <= len(coordinates)
    # The hits of a single channel say nothing about its offset.
    some = starts if (are_all := informative.all()) else starts_among(starts, informative)
    left = channel if are_all else channel[informative]
    differs = np.append(left[1:] != left[:-1], False)
    differs[some[1:] - 1] = False
    is_used = np.logical_or.reduceat(informative, starts[:-1])
    is_used[is_used] = np.logical_or.reduceat(differs, some[:-1])
    counts = {TOO_SMALL: np.count_nonzero(~is_used), IN_LINE: np.count_nonzero(in_line & is_used)}
    return informative & is_used.repeat(sizes), Counter({key: int(n) for key, n in counts.items()})
