"""The table that says where in a detector each channel is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array
from gpucal._data.coding import MAX_CHANNELS
from gpucal._detectors.keys import Keys

# While a geometry is being set up.
_BYTES_PER_CHANNEL = 200


@dataclass(frozen=True)
class ChannelMap:
    """``channel`` and some columns of numbers."""

    source: str
    columns: dict[str, Array]

    def refuse(self, rows: Array, cause: str) -> NoReturn:
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        raise InputError(
            f"{self.source}: channel {self.columns['channel'][rows[0]]}{others} {cause}"
        )

    def require(self, valid: Array, cause: str) -> None:
        if not valid.all():
            self.refuse(np.flatnonzero(~valid), cause)

    def index(self, name: str, count: int | Array) -> Array:
        """A column whose values count from zero."""
        values = self.columns[name]
        limit = f"{count - 1}" if isinstance(count, int) else "the last that is described"
        self.require((values >= 0) & (values < count), f"has its {name} outside 0 to {limit}")
        return values

    def order(self, place: Array, cause: str = "is in the same place as another") -> Array:
        """The rows by rising place, which no two may share."""
        order = np.argsort(place, kind="stable")
        if len(repeats := order[1:][place[order[1:]] == place[order[:-1]]]):
            self.refuse(repeats, cause)
        return order


def check_size(keys: Keys, channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(f"{keys.source}: {channels:,} channels, but the limit is {MAX_CHANNELS:,}")
    check_memory(channels, _BYTES_PER_CHANNEL, "channels", f"check {keys.source}")


def numbered(keys: Keys, **places: Array) -> ChannelMap:
    """The map of a description that names none: channels 0, 1, 2, ... in these places."""
    count = len(next(iter(places.values())))
    return ChannelMap(keys.source, {"channel": np.arange(count), **places})


def read_map(
    keys: Keys, need: Sequence[str], want: Sequence[str] = (), *, whole: bool = True
) -> ChannelMap | None:
    """The table that the key ``map`` names, if any. Its numbers may have to be ``whole``."""
    if (path := keys.path("map")) is None:
        return None
    from gpucal._reading.tables import read_table

    columns = read_table(path, ["channel", *need], want, numbers=[*need, *want], parts=keys.parts)
    table = ChannelMap(str(path), columns)
    for name in [name for name in columns if name != "channel"]:
        values = columns[name].astype(np.float64)
        valid = (abs(values) < 2**40) & (not whole or values == np.rint(values))
        table.require(valid, f"has no {'whole ' * whole}number as its {name}")
        columns[name] = values.astype(np.int64) if whole else values
    table.order(columns["channel"], "is listed twice")
    return table
