"""What the simulation needs of each kind of detector."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats


@dataclass(frozen=True)
class IdealPairs:
    """Events of equally many hits, one row an event, with no offset or smearing yet."""

    channel: Array
    time: Floats
    # The time that the geometry expects of each hit, up to a constant of the event.
    expected: Floats
    distance: Floats | None = None


@dataclass(frozen=True)
class IdealHits:
    """Hits with no offset or smearing yet, of events counted from zero."""

    event: Array
    # The row of the offset that delays each hit.
    sensor: Array
    time: Floats
    # Relative to that of one cube or bar.
    charge: Floats | float = 1.0
    columns: dict[str, Array] = field(default_factory=dict)


class Model(ABC):
    """A detector and the particles that cross it."""

    description: dict[str, Any]
    # The ID of each offset.
    channels: Array
    # The usual smearing in ns, and how many hits are averaged into a time with that smearing.
    smearing, ends = 0.25, 1
    has_only_hits = False
    # Columns for the map, by channel.
    places: Mapping[str, Array] = MappingProxyType({})

    @abstractmethod
    def pairs(self, random: np.random.Generator, events: int) -> IdealPairs: ...

    @abstractmethod
    def hits(self, random: np.random.Generator, events: int) -> IdealHits: ...

    def noise(self, random: np.random.Generator, sensor: Array) -> dict[str, Array]:
        """For noise on these sensors, the columns that the ideal hits carry."""
        return {}

    def unseen(self, delays: Floats, live: Array) -> Floats:
        """The part of the delays that no event can show, which the truth is to lack."""
        return np.full(len(delays), delays[live].mean())


def checked_size(size: Sequence[int], lengths: Sequence[int], meaning: str) -> list[int]:
    """The size as a list of whole numbers above zero."""
    if len(size) not in lengths or not all(n == int(n) and n > 0 for n in size):
        raise InputError(f"size must be {meaning}, but is {'x'.join(map(str, size))}")
    return [int(n) for n in size]
