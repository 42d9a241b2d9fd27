"""Hits, grouped by event straight into the compact form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import FEWER_FILES, check_memory
from gpucal._base.threads import map_ahead
from gpucal._base.types import Array, Progress
from gpucal._base.words import counted, some_of
from gpucal._data.channels import common_channels, find_channels
from gpucal._data.clock import Clock
from gpucal._data.hit_packing import HitsBuilder
from gpucal._data.hits import PackedHits
from gpucal._data.origin import ExcerptSampler, Origin
from gpucal._data.pairs import BYTES_PER_COLUMN, BYTES_PER_ROW, describe_dropped
from gpucal._detectors.description import make_detector, read_description
from gpucal._detectors.events import ByEvents, EventBlock, SlopeMap
from gpucal._detectors.geometric import ByGeometry
from gpucal._detectors.keys import Keys
from gpucal._detectors.table import HitTable, Tally
from gpucal._reading.hits import Batch, HitSource
from gpucal._reading.options import ReadOptions
from gpucal._reading.pairs import stray_names


def is_flash(options: ReadOptions) -> bool:
    """Whether the detector says when each hit is expected, and nothing asks for pairs."""
    if options.detector is None:
        return False
    return _is_flash(read_description(options.detector, options.channel_parts), options)


def _is_flash(keys: Keys, options: ReadOptions) -> bool:
    if (options.speed, options.s12) != (None, None):
        return False
    return "source" in keys.values and not keys.values.keys() & {"max_distance", "max_partners"}


class EventPacker:
    """Reads hits into ``PackedHits``. ``need`` and ``want`` name columns as pairs have them."""

    def __init__(
        self,
        hits: Any,
        options: ReadOptions,
        map: Any,
        need: Collection[str],
        want: Collection[str],
    ) -> None:
        if "d1" in need:
            raise InputError(
                "a fitted speed needs the distances d1 and d2 of pairs, and --events makes none"
            )
        self._options, self._flash, slopes = options, _flash(options), options.event_slopes
        needed = [*(self._flash.needs if self._flash else ["event"]), *["charge"] * ("q1" in need)]
        wanted = ["event", "charge", *["expected"] * (not self._flash), *slopes]
        self.source = HitSource(hits, options, needed, wanted)
        readers = self.source.readers
        for reader in readers:
            reader.numbers.update(slopes)
            reader.factors = {k: v for k, v in reader.factors.items() if k not in slopes}
        slope_map = None
        if absent := [name for name in slopes if name not in readers[0].found]:
            if map is None:
                raise InputError(
                    f"--event-slopes: {readers[0].table.label} has no column {', '.join(absent)}. "
                    f"{readers[0].table.describe_columns()}. Or give each channel's with --map"
                )
            slope_map = SlopeMap(map, absent, options.channel_parts)
        self._grouper = ByEvents(slopes, slope_map, self._flash)
        self._kept = {"by": "by"} | ({"q1": "charge"} if "q1" in (*need, *want) else {})

    def packed(self, progress: Progress) -> PackedHits:
        self.source.note_unused_columns()
        return self.source.read(self._pack, progress)

    def _blocks(self, batches: Iterator[Batch]) -> Iterator[tuple[int, EventBlock]]:
        groups = (
            (place, *group)
            for place, columns in batches
            for group in self._grouper.groups(HitTable(columns, self.source.clock))
        )
        return map_ahead(lambda each: (each[0], self._grouper.block(*each[1:])), groups)

    def _pack(self, batches: Iterator[Batch]) -> PackedHits:
        source, options = self.source, self._options
        kept = {k: v for k, v in self._kept.items() if k == "by" or v in source.readers[0].found}
        rows = sum(reader.table.rows for reader in source.readers)
        size = BYTES_PER_ROW + BYTES_PER_COLUMN * (("q1" in kept) + bool(options.by))
        check_memory(rows, size, "hits", FEWER_FILES)
        builder, sampler = HitsBuilder(rows, len(options.event_slopes)), ExcerptSampler()
        tally, counts, ends = Tally(), Counter[str](), [0] * len(source.inputs)
        unused: Array = np.empty(0, np.int64)
        clock, repeated = Clock(), 0.0
        for place, block in self._blocks(batches):
            tally.add(block.tally)
            counts += block.event_counts
            if len(block.unused):
                unused = np.union1d(*common_channels([unused, block.unused]))
            if not len(block.delta):
                continue
            if (start := len(builder)) > rows:  # a row may be an event, or the size a guess
                check_memory(start // 4, size, "more hits", FEWER_FILES)
                rows += start // 4
            if not start:
                repeated = block.repeated_share()
                usable = source.usable * len(block.delta) / block.tally.hits
                sampler.expect(round(usable / (source.share_read or 1)))
            table, clock = block.pairs_at(sampler.choose(start, len(block.delta)) - start, start)
            sampler.add(table.pop("row"), table)
            theirs = block.hits.columns
            columns = {ours: theirs[name] for ours, name in kept.items() if name in theirs}
            builder.add(block.starts, theirs["channel"], block.delta, block.coordinates, columns)
            ends[place] = len(builder)

        hits, excerpt = builder.finish(), sampler.finish()
        dropped = dict(source.dropped + tally.rejected)
        warnings = [*source.warnings, *(self._flash.warnings(tally) if self._flash else ())]
        if not len(hits) and not source.readers[0].is_share:
            raise self._no_events(dropped, warnings)
        if not source.readers[0].is_share:
            warnings += _without_constants(unused, hits.channels)
        origin = Origin(
            excerpt=excerpt,
            clock=clock,
            slopes=options.event_slopes,
            event_counts=counts,
            repeated_share=repeated,
        )
        return replace(
            hits,
            tick=clock.tick(excerpt["t1"], excerpt["t2"]) if excerpt else 0.0,
            dropped=dropped,
            warnings=(*warnings, *stray_names(hits.channels)),
            inputs=source.inputs,
            origin=source.origin(origin, ends),
        )

    def _no_events(self, dropped: dict[str, int], warnings: list[str]) -> InputError:
        least = 2 + len(self._options.event_slopes)
        text = (
            f"{some_of(self.source.inputs)}: no event has {least} usable hits in different channels"
        )
        text += f" (hits: {describe_dropped(dropped)})" * bool(dropped)
        return InputError("; ".join([text, *warnings]))


def _flash(options: ReadOptions) -> ByGeometry | None:
    if options.detector is None:
        return None
    keys = read_description(options.detector, options.channel_parts)
    geometry = ByGeometry(make_detector(keys), keys)
    if not _is_flash(keys, options):
        raise InputError(
            f"{keys.source} makes pairs, and --events makes none. Leave out --events; or leave "
            "out --detector, and give each hit's expected time with --column expected=NAME"
        )
    return geometry


def _without_constants(unused: Array, channels: Array) -> list[str]:
    if not len(lost := unused[find_channels(channels, unused) < 0]):
        return []
    return [
        f"the events say nothing about {counted(len(lost), 'channel')} ({some_of(lost)}): each "
        "hit is alone, or is needed for its event's own time and slopes"
    ]
