"""The lists, ranges and files of channels that ``--exclude`` takes."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError
from gpucal._data.channels import SEPARATOR, as_channels
from gpucal._formats.inputs import listed_lines, looks_like_file
from gpucal._formats.opening import is_binary
from gpucal._reading.tables import read_table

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
