"""Leaving out the channels of ``--exclude``."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._data.channels import SEPARATOR, join_labels
from gpucal._reading.columns import CHANNELS


class Exclusions:
    """Finds the rows of these channels, and keeps track of those that it has met."""

    def __init__(self, channels: Iterable[int | str]) -> None:
        self._names = {str(channel): channel for channel in channels}
        self._numbers: dict[int, int | str] = {}
        for name, channel in self._names.items():
            with suppress(ValueError):
                self._numbers[int(name, 16 if "x" in name.lower() else 10)] = channel
        self._of_ends = any(SEPARATOR in name for name in self._names)
        self.met: set[int | str] = set()

    def among(self, ids: Array) -> Array:
        listed: Mapping[Any, int | str] = self._names
        if ids.dtype.kind != "U":
            limits = np.iinfo(ids.dtype)
            listed = {n: v for n, v in self._numbers.items() if limits.min <= n <= limits.max}
        found = np.isin(ids, np.array([*listed], str if ids.dtype.kind == "U" else ids.dtype))
        self.met.update(listed[channel] for channel in np.unique(ids[found]).tolist())
        return found

    def rows(self, columns: Mapping[str, Array]) -> Array | None:
        """Of a table of hits or pairs. One end of a bar is named BAR/END."""
        ids = [columns[name] for name in CHANNELS if name in columns]
        if self._of_ends and "end" in columns:
            ids.append(join_labels([columns["channel"], columns["end"]]))
        return np.logical_or.reduce([*map(self.among, ids)]) if self._names and ids else None


def absent_warnings(excluded: Iterable[int | str], met: set[int | str]) -> list[str]:
    """A misspelt channel would stay in silently."""
    absent = [channel for channel in excluded if channel not in met]
    return [f"--exclude names channels that are not in the input: {some_of(absent)}"] * bool(absent)
