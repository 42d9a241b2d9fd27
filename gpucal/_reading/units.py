"""The map that says which crate, board or chip each channel is on."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._data.channels import SEPARATOR, common_channels, factorize, natural_ranks
from gpucal._data.units import Level, UnitMap
from gpucal._formats.table import fold
from gpucal._reading.tables import open_side_table, read_whole

_MOST_LEVELS = 32


def level_names(levels: str | Sequence[str]) -> list[str]:
    names = [name.strip() for name in (levels.split(",") if isinstance(levels, str) else levels)]
    if not names or len({*map(fold, names)} - {"", "channel"}) < len(names):
        raise InputError(
            f"--levels {','.join(names)}: name different columns of the map other than channel, "
            "outermost first, as in crate,slot"
        )
    if len(names) > _MOST_LEVELS:
        raise InputError(f"--levels names {len(names):,} levels, but the limit is {_MOST_LEVELS}")
    return names


def are_in_names(levels: str | Sequence[str], parts: Sequence[str]) -> bool:
    """Whether these levels are among the columns that name a channel together."""
    return {*map(fold, level_names(levels))} <= {*map(fold, parts)}


def map_from_names(
    channels: Array, levels: str | Sequence[str], parts: Sequence[str]
) -> dict[str, Array]:
    """A map of the channels whose names have all these parts."""
    names = [
        name for name in map(str, channels.tolist()) if name.count(SEPARATOR) >= len(parts) - 1
    ]
    if not names:
        raise InputError(f"no channel is named by {SEPARATOR.join(parts)}, so --levels needs --map")
    pieces = np.array([name.split(SEPARATOR, len(parts))[: len(parts)] for name in names])
    by_part = dict(zip(map(fold, parts), pieces.T, strict=True))
    return {"channel": np.array(names)} | {
        name: by_part[fold(name)] for name in level_names(levels)
    }


def read_unit_map(source: Any, levels: str | Sequence[str], parts: Sequence[str] = ()) -> UnitMap:
    """From a file or a table. ``levels`` names its columns, outermost first: "crate,slot".

    ``parts`` are the columns that name a channel together in the data, if several do.
    """
    names = level_names(levels)
    if isinstance(source, list | tuple):
        raise InputError("give one map")
    reader = open_side_table(source, (), ["channel", *names], parts)
    table = reader.table
    if absent := [name for name in ("channel", *names) if name not in reader.found]:
        raise InputError(
            f"{table.label} has no column {', '.join(absent)}: a map needs channel and each of "
            f"--levels. {table.describe_columns()}"
        )
    reader.labels.update(names)
    columns = read_whole(reader)
    (channels,) = common_channels([columns["channel"]])
    order = np.argsort(channels, kind="stable")
    if len(repeats := order[1:][channels[order[1:]] == channels[order[:-1]]]):
        row = int(repeats.min())
        more = f" ({len(repeats):,} rows repeat a channel)" * (len(repeats) > 1)
        raise InputError(f"{table.place(row)}: channel {channels[row]} is listed again{more}")
    nested = nest({name: columns[name][order] for name in names})
    doubts = [
        f"{table.label}: {text}" for name in names for text in _lookalikes(name, columns[name])
    ]
    return UnitMap(table.label, channels[order], nested, (*reader.warnings, *doubts))


def _lookalikes(level: str, column: Array) -> list[str]:
    """Names that differ only in case or punctuation are more likely one unit, mistyped."""
    spellings: dict[str, list[str]] = {}
    for name in factorize(column)[0].tolist() if column.dtype.kind == "U" else ():
        # Between two digits, punctuation tells 1-12 from 11-2.
        key = re.sub(r"(?<![0-9])-|-(?![0-9])", "", re.sub(r"[\W_]+", "-", name.casefold()))
        spellings.setdefault(key, []).append(name)
    alike = [" and ".join(map(repr, names)) for names in spellings.values() if len(names) > 1]
    text = f"in {level}, {some_of(alike, 3)} differ only in case or punctuation, but are two units"
    return [text] * bool(alike)


def nest(columns: dict[str, Array]) -> tuple[Level, ...]:
    """The levels of columns that have a value for each channel, outermost first."""
    levels: list[Level] = []
    for name, column in columns.items():
        values, codes = factorize(column)
        ranks = natural_ranks(values)
        values, codes = values[np.argsort(ranks)], ranks[codes]
        outer = levels[-1].units if levels else 0
        keys, units = np.unique(outer * len(values) + codes, return_inverse=True)
        parents, names = keys // len(values), values[keys % len(values)].astype(str)
        if levels:
            names = np.char.add(np.char.add(levels[-1].names[parents], "/"), names)
        levels.append(Level(name, names, parents, units))
    return tuple(levels)
