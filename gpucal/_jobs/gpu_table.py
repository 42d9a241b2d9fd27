"""A dict of columns on a GPU, packed there."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpucal._data.filters import FINITE, Range, keep_within
from gpucal._data.on_gpu import adopt_columns, scaled
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import OPTIONAL_COLUMNS, TOO_FAINT, PackedPairs
from gpucal._machines.cuda import as_cupy, is_on_gpu
from gpucal._machines.rows import pick
from gpucal._reading.options import ReadOptions

_TRIAL_ROWS = 4096
# The options that need no reader on the host.
_ON_GPU = ("columns", "time_unit", "period", "speed", "s12", "min_charge", "by")


def has_gpu_columns(source: Any) -> bool:
    return isinstance(source, Mapping) and any(map(is_on_gpu, source.values()))


def pack_on_gpu(
    source: Mapping[str, Any], options: ReadOptions, need: Collection[str], want: Collection[str]
) -> PackedPairs | None:
    """As ``load_pairs``. None if the options or the columns' types need the host's reader."""
    from gpucal._reading.pairs import load_pairs
    from gpucal._reading.reader import Reader

    honoured = ReadOptions(**{name: getattr(options, name) for name in _ON_GPU})
    if options != honoured or any("," in str(name) for name in options.columns.values()):
        return None
    source = {str(name): as_cupy(v) if is_on_gpu(v) else v for name, v in source.items()}
    names = ("ch1", "ch2", "t1", "t2", "s12", *OPTIONAL_COLUMNS)
    reader = Reader(source, options, names[:2], names[2:])
    found = reader.found
    is_converted = reader.turns_times or reader.factors or reader.clock != options.clock
    if is_converted:
        return None
    if not {"t1", "t2", *["by"] * bool(options.by)} <= found.keys():
        return None
    if not (adopted := adopt_columns({ours: source[theirs] for ours, theirs in found.items()})):
        return None
    gpu, table = adopted
    if len(lengths := set(map(len, table.values()))) > 1:
        return None  # the reader explains it
    (rows,) = lengths

    # The reader sees some rows, for its errors and warnings, and to say which columns are kept.
    some = np.sort(np.random.default_rng(0).choice(rows, min(rows, _TRIAL_ROWS), replace=False))
    trial_table = {found[name]: pick(column, some) for name, column in table.items()}
    trial = load_pairs(trial_table, options, need=need, want=want, allow_empty=True)
    if options.speed is not None:
        table["s12"] = scaled(table["d1"], table["d2"], over=options.speed * options.clock.unit)
    elif options.s12 is not None or "s12" not in table:
        table["s12"] = gpu.put(np.broadcast_to(float(options.s12 or 0), rows))
    charges = ("q1", "q2") if options.min_charge is not None else ()
    builder = PairsBuilder({*trial.columns, *charges}, gpu)
    builder.warnings += trial.warnings
    builder.add(table, options.clock)
    pairs = builder.finish(trial.inputs, allow_empty=True)
    if not len(pairs):
        return pairs
    for name in charges:
        enough = Range(options.min_charge or 0.0, np.inf)
        pairs = keep_within(pairs, name, enough, TOO_FAINT)
    if options.by:
        pairs = keep_within(pairs, "by", FINITE, "empty by")
    columns = {name: pairs.columns[name] for name in trial.columns}
    return replace(pairs, columns=columns, origin=replace(pairs.origin, choices=options.choices))
