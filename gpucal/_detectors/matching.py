"""What a kind of detector is given and returns, and the array steps that the kinds share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar, Protocol

import numpy as np

from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats
from gpucal._detectors.keys import Keys

BACKWARDS = (
    "most pairs' times run against the detector's direction: unless the offsets exceed the time "
    "of flight, the direction or the channels' places are wrong, and the constants will be too"
)
# Pairs are made about this many at a time where one hit may have many.
MOST_PAIRS = 1 << 18
_BYTES_PER_CANDIDATE = 160
_CROWDED = "some events are far too crowded. Check the column event, or cut noise with min_charge"


@dataclass(frozen=True)
class EventHits:
    """Whole events, with at most one hit a sensor, sorted by event and then by sensor."""

    # Counted from zero.
    event: Array
    sensor: Array
    # In ns from a hit of the same event.
    time: Floats
    columns: Mapping[str, Array]


@dataclass(frozen=True)
class Matches:
    """Pairs, as rows of the hits."""

    first: Array
    second: Array
    # s12, any distances, and whatever is to replace the two hits' own values.
    columns: dict[str, Array]
    # Masks of hits; one that is in no pair is counted under the first reason that applies.
    reasons: dict[str, Array] = field(default_factory=dict)
    # Warnings, and whether these pairs bear each out.
    doubts: dict[str, bool] = field(default_factory=dict)
    # Rows that went into a pair without being its first or second.
    merged: Array = field(default_factory=lambda: np.empty(0, np.intp))


class Detector(Protocol):
    """A geometry that knows which hits of an event belong together."""

    # The keys of its description, besides those that every kind has.
    keys: ClassVar[tuple[str, ...]]
    # The hits' columns that it needs besides channel, time and event.
    needs: tuple[str, ...]
    # The columns of its map: ``channel``, and those that say where each is.
    places: dict[str, Array]

    def __init__(self, keys: Keys) -> None: ...

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        """The detector's own number for each hit's sensor, or −1 where it has none."""

    def match(self, hits: EventHits) -> Iterator[Matches]:
        """The pairs in the order of their events, in one portion or more."""


def run_starts(*keys: Array) -> Array:
    """Whether each row differs from the one before it in any key."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def run_lengths(*keys: Array) -> Array:
    """For each row, how many adjacent rows share its keys, itself included."""
    run = np.cumsum(run_starts(*keys)) - 1
    return np.asarray(np.bincount(run)[run])


def later_in_run(key: Array) -> tuple[Array, Array]:
    """Every (i, j) with i < j and equal keys, where ``key`` is sorted."""
    return expand(np.arange(1, len(key) + 1), np.searchsorted(key, key, "right"))


def expand(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every (i, j) with starts[i] <= j < stops[i]."""
    counts = stops - starts
    check_memory(int(counts.sum()), _BYTES_PER_CANDIDATE, "combinations of hits", _CROWDED)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (stops - np.cumsum(counts))[rows]


def in_portions(partners: Array) -> list[slice]:
    """Runs of rows that each have about ``MOST_PAIRS`` partners in all; at least one run."""
    total = np.cumsum(partners)
    cuts = np.searchsorted(total, np.arange(MOST_PAIRS, partners.sum(), MOST_PAIRS)).tolist()
    return [slice(*ends) for ends in pairwise([0, *cuts, len(partners)])]


def join(left: Array, right: Array) -> tuple[Array, Array]:
    """Every (i, j) with left[i] == right[j], where ``right`` is sorted."""
    if not len(right):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    edges = np.append(np.flatnonzero(run_starts(right)), len(right))
    keys = right[edges[:-1]]
    run = np.searchsorted(keys[:-1], left)
    return expand(edges[run], edges[run + (keys[run] == left)])


def extent(groups: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The least and the greatest whole value in each group; −1 is the greatest of none."""
    least, greatest = np.full(count, np.iinfo(np.int32).max), np.full(count, -1)
    np.minimum.at(least, groups, values)
    np.maximum.at(greatest, groups, values)
    return least, greatest


def marked(count: int, *rows: Array) -> Array:
    """A mask that is true at these rows."""
    mask = np.zeros(count, bool)
    for some in rows:
        mask[some] = True
    return mask
