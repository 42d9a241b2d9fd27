"""The channels of ``--exclude``."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._data.channels import SEPARATOR, as_channels, join_labels
from gpucal._formats.inputs import listed_lines, looks_like_file
from gpucal._formats.opening import is_binary
from gpucal._reading.columns import CHANNELS

_LONGEST_RANGE = 1 << 20


def listed_channels(given: Any, parts: tuple[str, ...]) -> tuple[list[int | str], list[Path]]:
    """The IDs in lists, texts such as "3,10-12" and files; and those files.

    ``parts`` are the columns that name a channel together, if several do.
    """
    single = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    channels: list[int | str] = []
    files = []
    for item in [given] if single else given:
        if isinstance(item, os.PathLike) or (isinstance(item, str) and looks_like_file(item)):
            files.append(Path(item))
            channels += _in_file(files[-1], parts)
        elif isinstance(item, str):
            channels += _in_text(item)
        elif isinstance(item, tuple):
            channels.append(SEPARATOR.join(map(str, item)))
        else:
            channels += as_channels([item], "--exclude").tolist()
    return list(dict.fromkeys(channels)), files


def _in_text(text: str) -> list[int | str]:
    channels: list[int | str] = []
    # Spaces separate numbers, but may be part of a name.
    separators = r"[,;\s]" if re.fullmatch(r"[-\d/,;\s]*", text) else "[,;]"
    for word in filter(None, map(str.strip, re.split(separators, text))):
        if ends := re.fullmatch(r"([0-9]{1,20})-([0-9]{1,20})", word):
            first, last = map(int, ends.groups())
            if not 0 <= last - first < _LONGEST_RANGE:
                raise InputError(
                    f"--exclude {word}: a range must rise, by less than {_LONGEST_RANGE:,}"
                )
            channels += range(first, last + 1)
        else:
            channels.append(int(word) if re.fullmatch(r"0|-?[1-9][0-9]{0,19}", word) else word)
    return channels


def _in_file(path: Path, parts: tuple[str, ...]) -> list[int | str]:
    """A table with a column of channels, or else a bare list."""
    from gpucal._reading.tables import read_table

    if not (path.is_file() and not path.stat().st_size) and is_binary(path):
        return list(read_table(path, ["channel"], parts=parts)["channel"].tolist())
    lines = [line.partition(" #")[0] for line in listed_lines(path)]
    header = {"channel", *(part.casefold() for part in parts)}
    if lines and header & {*re.findall(r"\w+", lines[0].casefold())}:
        if len(lines) > 1:
            return list(read_table(path, ["channel"], parts=parts)["channel"].tolist())
        return []
    channels = [channel for line in lines for channel in _in_text(line)]
    if any(isinstance(c, str) and re.fullmatch(r"-?\d*\.\d+", c) for c in channels):
        raise InputError(f"{path} is no list of channels: give it a header that names channel")
    return channels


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
