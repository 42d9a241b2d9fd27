"""Hits, matched straight into the compact form."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError
from gpucal._base.types import Progress, no_progress
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import PackedPairs
from gpucal._detectors.build import Block, Matching
from gpucal._formats.table import Part
from gpucal._reading.hits import HitSource
from gpucal._reading.options import ReadOptions
from gpucal._reading.pairs import check_room, kept_columns, replace_s12, share_out, stray_names

# Once there are this many pairs, their final number can be foreseen.
_PAIRS_TO_FORESEE = 1 << 21


def pack_hits(
    hits: Any,
    options: ReadOptions,
    need: Collection[str] = (),
    want: Collection[str] = (),
    progress: Progress = no_progress,
) -> PackedPairs:
    """As ``load_pairs``. The result's ``dropped`` also counts the hits that are in no pair."""
    matching = Matching(hits, options, ["charge"] * ("q1" in need))
    source = matching.hits
    source.note_unused_columns()

    def pack(blocks: Iterator[Block]) -> tuple[PairsBuilder, list[int]]:
        builder, ends, foreseen = PairsBuilder(), [0] * len(source.inputs), 0
        for number, ((table, clock), place, share) in enumerate(blocks):
            if not number:
                if "d1" not in table and ("d1" in need or options.speed is not None):
                    raise InputError(
                        "this needs the distances d1 and d2 that light travels, which only a "
                        "--detector of fibres, crossed bars or a source gives"
                    )
                kept = kept_columns(table, (*need, *want), options)
                guess = min(round(len(table["s12"]) / (share or 1)), 16 * _PAIRS_TO_FORESEE)
                builder = PairsBuilder(kept, expected_rows=guess)
            if len(builder) > foreseen + _PAIRS_TO_FORESEE:
                foreseen = len(builder)
                more = max(round(foreseen / (share or 1)) - foreseen, foreseen // 4)
                check_room(more, kept, matching.whole_events)
            if clock.unit != 1:
                table["s12"] = table["s12"] / clock.unit
            replace_s12(table, options, source.clock, clock.unit)
            builder.add(table, clock)
            ends[place] = len(builder)
        return builder, ends

    builder, ends = matching.run(pack, progress)
    summary = matching.summary()
    builder.dropped = Counter(summary["dropped"]) + builder.dropped
    builder.warnings += summary["warnings"]
    pairs = builder.finish(source.inputs, allow_empty=source.readers[0].is_share)
    window = None if options.window is None else float(options.window)
    origin = source.origin(replace(pairs.origin, window=window), ends)
    return replace(pairs, warnings=(*pairs.warnings, *stray_names(pairs.channels)), origin=origin)


def split_hits(
    paths: Any, options: ReadOptions, shares: int
) -> tuple[list[list[Part]], ReadOptions]:
    """Runs of whole files that workers can take alone, and the options to do so with."""
    want = ["event", "charge", "expected", *options.event_slopes]
    parts = share_out(HitSource(paths, options, want=want).readers, shares, whole_files=True)
    if isinstance(options.detector, str | Path):  # workers have working folders of their own
        options = replace(options, detector=Path(options.detector).absolute())
    return parts, options
