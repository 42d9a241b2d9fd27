"""Hits from files and tables, in batches of whole events."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Progress, no_progress
from gpucal._base.words import some_of
from gpucal._data.channels import common_channels
from gpucal._data.columns import joined_exactly
from gpucal._data.origin import Origin, starts_of
from gpucal._data.pairs import FILES_APART
from gpucal._formats.table import bare_name
from gpucal._reading.columns import BY, find_columns
from gpucal._reading.completion import incomplete_ids
from gpucal._reading.options import ReadOptions
from gpucal._reading.reader import Reader, closing_warnings, open_readers, read_all
from gpucal._reading.rows import Rows
from gpucal._reading.spare import PLACE, SpareColumns

T = TypeVar("T")
Columns: TypeAlias = dict[str, Array]
# Some hits of one input, after that input's place in the list.
Batch: TypeAlias = tuple[int, Columns]

# Besides a second copy while they are joined, held hits need this much each to be sorted.
_SORTING_BYTES = 24
_SAMPLE = 1 << 14


class _CannotStreamError(Exception):
    """Batches that were given out have proved incomplete, or of too narrow a type."""


def open_hits(
    sources: Any, options: ReadOptions, need: Collection[str], want: Collection[str]
) -> list[Reader]:
    """Readers of these columns and of those that the options imply."""
    need = dict.fromkeys([*need, *["charge"] * (options.min_charge is not None)])
    readers = open_readers(sources, options, need, want)
    if any(bare_name(reader.found.get("time", "")) == "time_corrected" for reader in readers):
        readers = open_readers([r.source for r in readers], options, need, [*want, "time_fraction"])
    readers[0].table.warnings += incomplete_ids(readers)
    return readers


def reject_timeless(rows: Rows) -> None:
    """Mark the hits whose time is not finite."""
    for name in ("time", "time_fraction", "expected"):
        if name in rows.columns and rows.columns[name].dtype.kind == "f":
            rows.reject(~np.isfinite(rows.columns[name]), "non-finite")


class HitSource:
    """``channel``, ``time`` as stored, the columns in ``need``, and those in ``want`` if there."""

    def __init__(
        self,
        sources: Any,
        options: ReadOptions,
        need: Collection[str] = (),
        want: Collection[str] = (),
    ) -> None:
        # Where each row is one event's lists, the row's number serves as the event's.
        needed = ["channel", "time", *(name for name in need if name != "event")]
        wanted = [name for name in (*want, *need) if name not in needed]
        self.readers = open_hits(sources, options, needed, wanted)
        self._options, self._needs_event = options, "event" in need
        self._kept = {*needed, *wanted, "time_fraction", BY, PLACE}
        self._spare: SpareColumns | None = None
        self.clock = self.readers[0].clock
        self.inputs = tuple(reader.table.label for reader in self.readers)
        self.usable, self.dropped = 0, Counter[str]()
        # The share of all rows that has been read.
        self.share_read = 0.0
        # The channels of each input's first hits, and how many hits those were.
        self._channels: dict[int, tuple[Array, int]] = {}

    @property
    def warnings(self) -> list[str]:
        """Once all hits have been read."""
        return list(dict.fromkeys([*closing_warnings(self.readers), *self._doubts_of_files()]))

    @property
    def count(self) -> int:
        """The hits that have been read, usable or not."""
        return self.usable + self.dropped.total()

    def note_unused_columns(self) -> None:
        """Have them in the excerpt of ``origin``, for the checks."""
        self._spare = SpareColumns() if self.readers[0].unused else None

    def read(self, take: Callable[[Iterator[Batch]], T], progress: Progress = no_progress) -> T:
        """Hand ``take`` all the hits. If they prove to be out of order, it is called anew."""
        if not self._options.merge_files:
            with suppress(_CannotStreamError):
                return take(self._streamed(progress))
        return take(self.held(progress))

    def origin(self, packed: Origin, ends: Sequence[int]) -> Origin:
        """With what reading has shown. The rows that each input gave stop at its end."""
        return replace(
            packed,
            excerpt=self._spare.fill(packed.excerpt) if self._spare else packed.excerpt,
            input_starts=(0,) if self._options.merge_files else starts_of(ends),
            hits=self.count,
            choices=self._options.choices,
        )

    def _streamed(self, progress: Progress) -> Iterator[Batch]:
        """Each batch as soon as its events are whole. It may raise ``_CannotStreamError``."""
        for place, chunks in groupby(_of_one_type(self._chunks(progress)), itemgetter(0)):
            for columns in self._whole_events(place, map(itemgetter(1), chunks)):
                yield place, columns

    def held(self, progress: Progress = no_progress) -> Iterator[Batch]:
        """After reading everything: one batch for each input, or one for all that are merged."""
        chunks, counts = [], Counter[int]()
        for place, chunk in self._chunks(progress):
            chunks.append(chunk)
            counts[0 if self._options.merge_files else place] += len(chunk["time"])
            _check_room(self.usable / (self.share_read or 1), chunk)
        columns, start = _concatenated(chunks) if chunks else {}, 0
        for place, count in counts.items():
            yield place, _rows(columns, slice(start, start := start + count))

    def _chunks(self, progress: Progress) -> Iterator[Batch]:
        self.usable, self.dropped = 0, Counter()
        self._spare = self._spare and SpareColumns()
        places = {reader: place for place, reader in enumerate(self.readers)}
        before = np.cumsum([0, *(reader.table.rows for reader in self.readers)]).tolist()
        for reader, rows in read_all(self.readers, progress):
            place = places[reader]
            self.share_read = (before[place] + reader.share_read * reader.table.rows) / (
                before[-1] or 1
            )
            if "event" in self._kept and "event" not in rows.columns:
                self._add_events(reader, rows)
            if self._spare:
                self._spare.mark(reader, rows)
            reject_timeless(rows)
            self.dropped += rows.dropped
            chunk = {name: column for name, column in rows.usable().items() if name in self._kept}
            if count := len(chunk["time"]):
                self.usable += count
                reader.table.warnings += self.clock.coarse_warnings(chunk["time"])
                is_new = place not in self._channels and not reader.table.is_continuation
                if len(self.readers) > 1 and is_new:
                    sample = chunk["channel"][:_SAMPLE]
                    self._channels[place] = np.unique(sample), len(sample)
                yield place, chunk

    def _add_events(self, reader: Reader, rows: Rows) -> None:
        if rows.counts is not None:
            rows.columns["event"] = rows.table_rows(len(rows.columns["time"]))
        elif self._needs_event:
            try:
                find_columns(reader.table, ["event"], (), self._options.columns)
            except InputError as error:
                remedy = "or have events made from the times, by the detector file's key window"
                remedy = remedy if self._options.detector else "or pair the hits with --window NS"
                raise InputError(f"{error}, {remedy}") from None
            raise InputError(f"{reader.table.label} has a column event, but other inputs do not")

    def _whole_events(self, place: int, chunks: Iterator[Columns]) -> Iterator[Columns]:
        """An event is taken to be whole once a chunk has only later ones. Others wait."""
        waiting: list[Columns] = []
        seen, given_below = 0, None
        for chunk in chunks:
            events = chunk.get("event")
            lowest = None if events is None or events.dtype.kind == "U" else events.min()
            if given_below is not None and lowest < given_below:
                raise _CannotStreamError
            if lowest is not None and len(waiting) == 1:
                whole = waiting[0]["event"] < lowest
                # If most must wait, the hits do not come by event.
                if 2 * (count := int(np.count_nonzero(whole))) > len(whole):
                    in_order = whole[:count].all()
                    yield _rows(waiting[0], slice(count) if in_order else whole)
                    rest = _rows(waiting.pop(), slice(count, None) if in_order else ~whole)
                    chunk, given_below = _concatenated([rest, chunk]), lowest
            waiting.append(chunk)
            seen += len(chunk["time"])
            if len(waiting) > 1 or lowest is None:
                _check_room(seen / (self.readers[place].share_read or 1), chunk)
        yield _concatenated(waiting)

    def _doubts_of_files(self) -> list[str]:
        """Runs have their channels in common, and the parallel streams of one run do not."""
        if len(self._channels) < 2:
            return []
        channels, hits = zip(*self._channels.values(), strict=True)
        ids, files = np.unique(np.concatenate(common_channels(channels)), return_counts=True)
        if self._options.merge_files and (files > 1).any():
            return [
                f"several of the merged files have the channels {some_of(ids[files > 1])}. If they "
                "are different runs, leave out --merge-files; if they are boards, name the "
                "channels with --column channel=BOARD,CHANNEL"
            ]
        if not self._options.merge_files and files.max() == 1 and sum(hits) > 5 * len(ids):
            return [f"the files seem to have no channel in common. {FILES_APART}"]
        return []


def _of_one_type(batches: Iterator[Batch]) -> Iterator[Batch]:
    first = None
    for place, chunk in batches:
        types = {name: "U" if c.dtype.kind == "U" else c.dtype.str for name, c in chunk.items()}
        if types != (first := first or types):
            raise _CannotStreamError
        yield place, chunk


def _check_room(hits: float, chunk: Columns) -> None:
    size = sum(column.itemsize for column in chunk.values()) + _SORTING_BYTES
    remedy = "take fewer at a time. Hits that come in the order of their events are not held"
    check_memory(round(hits), size, "hits", remedy)


def _rows(columns: Columns, rows: Array | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def _concatenated(chunks: list[Columns]) -> Columns:
    """The columns that all have. The chunks are emptied, so that only one is ever held twice."""
    names = [name for name in chunks[0] if all(name in chunk for chunk in chunks)]
    return {name: joined_exactly([chunk.pop(name) for chunk in chunks], name) for name in names}
