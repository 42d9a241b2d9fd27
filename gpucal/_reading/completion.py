"""Noticing that a column which is not in use, such as the board, is part of the channel's ID."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._data.channels import common_channels, factorize
from gpucal._formats.table import bare_name
from gpucal._reading.columns import CHANNELS, parts_of
from gpucal._reading.reader import Reader

# The values alone do not tell a board from a flag or a coarse charge, so the name must fit too.
_HARDWARE = re.compile(
    r"(.*\.|hits?_?|f)?"
    r"(board|brd|bd|card|slot|crate|rack|module|mod|m?dom|om|du|string|floor|chip|asic|fe[bmce]"
    r"|fpga|roc|rob|link|port|digiti[sz]er|dig|device|unit|detector|det|station|sector|plane|layer"
    r"|panel|tower|side|channel|chan|ch|pmt|sipm|pixel|strip)"
    r"[ _]?(id|no|nr|num|number|index|idx|addr|address|serial|name)?[ _]?[12ab]?"
)
_MOST_FILES = 16
_MOST_ROWS = 1 << 18
_LEAST_SHARE = 0.2


def incomplete_ids(readers: Sequence[Reader]) -> list[str]:
    """A warning, if the first rows have the same channels under several values of such a column."""
    first = readers[0]
    ends = [name for name in CHANNELS if name in first.found]
    used = {
        part
        for name, theirs in first.found.items()
        if name != first.options.within
        for part in parts_of(theirs)
    }
    used.add(first.options.columns.get("end", ""))  # the two ends of a bar may share its constant
    for column in first.table.names:
        if column in used or not _HARDWARE.fullmatch(bare_name(column)):
            continue
        with suppress(InputError):  # a flaw in a column that is not used must cost nothing
            values, *channels = _sample(readers, ends, column)
            if len(values) and all(_completes(ids, values) for ids in channels):
                ours, theirs = ends[0], first.found[ends[0]]
                likewise = ", and ch2 likewise" * (len(ends) > 1)
                return [
                    f"{first.table.label}: the same {theirs} occurs with several values of "
                    f"{column}, so different channels seem to be merged into one. If so, add "
                    f"--column {ours}={column},{theirs}{likewise}"
                ]
    return []


def _sample(readers: Sequence[Reader], ends: list[str], column: str) -> list[Array]:
    """The column, and then the channels, from the start of some of the inputs."""
    chosen = readers[:: -(-len(readers) // _MOST_FILES)]
    parts = []
    for reader in chosen:
        options = replace(reader.options, columns={**reader.options.columns, "end": column})
        other = Reader(reader.source, options, ["end", *ends], ())
        for rows in other.first_chunk():
            step = len(rows.columns["end"]) * len(chosen) // _MOST_ROWS + 1
            parts.append({name: values[::step] for name, values in rows.usable().items()})
    if not parts:
        return [np.empty(0)]
    return [np.concatenate(common_channels([p[name] for p in parts])) for name in ("end", *ends)]


def _completes(channels: Array, values: Array) -> bool:
    """Whether neither follows from the other. A finer ID may have been passed over on purpose."""
    (_, channel), (distinct, value) = factorize(channels), factorize(values)
    channel, value = np.divmod(np.unique(channel * len(distinct) + value), len(distinct))
    shared = np.mean(np.bincount(channel) > 1)
    return bool(shared >= _LEAST_SHARE and np.bincount(value).max() > 1)
