"""From hits, wherever they are, to pairs."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from gpucal._base.errors import InputError
from gpucal._base.types import Progress, no_progress
from gpucal._data.pairs import describe_dropped
from gpucal._detectors.description import make_detector, read_description
from gpucal._detectors.geometric import match_events
from gpucal._detectors.table import Harvest, HitTable, Sink
from gpucal._detectors.window import match_window
from gpucal._formats.table import PathName
from gpucal._reading.hits import Hits, read_hits
from gpucal._reading.options import ReadOptions

_MAX_HITS = 100


def stream_pairs(
    sources: Any,
    options: ReadOptions,
    sink: Sink,
    *,
    detector: PathName | Mapping[str, Any] | None = None,
    window: float | None = None,
    within: str | None = None,
    max_hits: int | None = None,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """Give ``sink`` the pairs table in blocks, and return what became of the hits."""
    found = Harvest(sink)
    if detector is not None and (window, within, max_hits) == (None, None, None):
        keys = read_description(detector)
        geometry = make_detector(keys)
        threshold = keys.number("min_charge") if "min_charge" in keys.values else None
        need = ["event", *geometry.needs, *([] if threshold is None else ["charge"])]
        hits = read_hits(sources, options, need=need, want=["charge"], progress=progress)
        match_events(_table_of(hits), geometry, threshold, found, progress)
    elif detector is None and window is not None:
        max_hits = _MAX_HITS if max_hits is None else max_hits
        if not 0 <= window < math.inf or max_hits < 2:
            raise InputError("--window must be a time of 0 ns or more, and --max-hits at least 2")
        need = [within] if within else []
        hits = read_hits(sources, options, need=need, want=["event", "charge"], progress=progress)
        match_window(_table_of(hits), window, within, max_hits, found, progress)
    else:
        raise InputError(
            "give either --detector FILE.toml or --window NS; --within and --max-hits go with "
            "--window"
        )
    return _summary(hits, found)


def _table_of(hits: Hits) -> HitTable:
    return HitTable(hits.columns, hits.source, hits.clock)


def _summary(hits: Hits, found: Harvest) -> dict[str, Any]:
    dropped = dict(Counter(hits.dropped) + found.rejected)
    if not found.pairs:
        raise InputError(f"{', '.join(hits.inputs)}: no pairs (hits: {describe_dropped(dropped)})")
    return {
        "hits": len(hits) + sum(hits.dropped.values()),
        "hits_paired": len(hits) - found.rejected.total(),
        "pairs": found.pairs,
        "dropped": dropped,
        "inputs": list(hits.inputs),
        "warnings": [*hits.warnings, *found.warnings],
    }
