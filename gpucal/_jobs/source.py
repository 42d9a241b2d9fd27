"""Pairs that are yet to be read: whole, as a stream, or in shares on a cluster's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.hashing import lots
from gpucal._base.threads import blocks
from gpucal._base.types import Progress, no_progress
from gpucal._data.filters import FINITE, Range, keep_within, rows_within
from gpucal._data.origin import EXCERPT_BLOCK
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import EXCLUDED, OPTIONAL_COLUMNS, PackedPairs
from gpucal._jobs.gpu_table import has_gpu_columns, pack_on_gpu
from gpucal._jobs.pairs import unwrap
from gpucal._machines.rows import pick
from gpucal._reading.keywords import read_options
from gpucal._reading.options import ReadOptions

_CHUNK = 1 << 20
_LABELS = {"q": "non-finite charge", "d": "non-finite distance"}
# Weights are held as float32, and are multiplied by squared residuals.
_WEIGHTS = Range(1e-30, 1e30)
_COPIED = (
    "the columns were copied from the GPU to the host, since their types or the options of "
    "reading need that; apply cuts on the GPU, and give channels and events as integers"
)


@dataclass(frozen=True)
class Source:
    """An input, and how to read it into packed rows."""

    # Files or a table, of pairs or hits; or packed pairs, which have no options.
    input: Any
    options: ReadOptions | None
    # The optional columns that must be there, and those that are kept if they are.
    need: tuple[str, ...] = ()
    want: tuple[str, ...] = ()
    transform: Callable[[PackedPairs], PackedPairs] | None = None
    # Whether hits are grouped by event instead of paired, and a map for the events' slopes.
    whole_events: bool = False
    map: Any = None

    @classmethod
    def of(
        cls,
        pairs: Any,
        reading: dict[str, Any],
        need: tuple[str, ...] = (),
        want: tuple[str, ...] = (),
    ) -> Source:
        """``reading`` holds the keywords of ``read_pairs``, or of ``build_pairs``."""
        options = read_options(**{key: v for key, v in reading.items() if v is not None})
        pairs = unwrap(pairs)
        if not isinstance(pairs, PackedPairs):
            return cls(pairs, options, need, want)
        if given := [k for k, v in vars(ReadOptions()).items() if vars(options)[k] != v]:
            if given != ["exclude"]:
                raise InputError(f"{', '.join(given)}: a Pairs has been read already")
            pairs = _without_channels(pairs.on_host().checked(), options)
        return cls(pairs, None, need, want)

    def by_events(self, map: Any, *, may_choose: bool = True) -> Source:
        """With whole events where they are asked for; or, if it ``may_choose``, for a flash."""
        if self.options is None or not self.matches_hits:
            return self
        from gpucal._jobs.from_events import is_flash

        if not self.options.events and not (
            may_choose and "d1" not in self.need and is_flash(self.options)
        ):
            return self
        map = map if self.options.event_slopes else None
        return replace(self, whole_events=True, map=map)

    @property
    def matches_hits(self) -> bool:
        return self.options is not None and self.options.matches_hits

    @property
    def slopes(self) -> tuple[str, ...]:
        return tuple(self.options.event_slopes) if self.options else ()

    @property
    def channel_parts(self) -> tuple[str, ...]:
        """The columns that name a channel together, if several do. A map may have them too."""
        if self.options is None:
            return tuple(self.input.origin.choices.get("channel_columns", ()))
        return self.options.channel_parts

    def load(self, progress: Progress = no_progress, *, on_device: bool = False) -> PackedPairs:
        """With ``on_device``, arrays that are on a GPU stay there."""
        on_device = on_device and self.transform is None
        if self.options is None:
            kept = {*self.need, *self.want, "s12", "by"} & self.input.columns.keys()
            pairs = replace(self.input, columns={name: self.input.columns[name] for name in kept})
            pairs = (pairs if on_device else pairs.on_host()).checked()
        else:
            pairs = self._read(self.options, progress, on_device and has_gpu_columns(self.input))
        pairs = _usable(pairs, self.need)
        pairs = self.transform(pairs) if self.transform and len(pairs) else pairs
        if "by" not in pairs.columns:
            return pairs
        return replace(pairs, origin=pairs.origin.with_by(np.asarray(pairs.columns["by"])))

    def _read(self, options: ReadOptions, progress: Progress, on_gpu: bool) -> PackedPairs:
        if self.whole_events:
            from gpucal._jobs.from_events import EventPacker

            return EventPacker(self.input, options, self.map, self.need, self.want).packed(progress)
        if options.matches_hits:
            from gpucal._jobs.from_hits import pack_hits

            return pack_hits(self.input, options, self.need, self.want, progress)
        from gpucal._reading.pairs import load_pairs

        if on_gpu and (pairs := pack_on_gpu(self.input, options, self.need, self.want)) is not None:
            return pairs
        columns = {"need": self.need, "want": self.want}
        pairs = load_pairs(self.input, options, **columns, progress=progress, allow_empty=True)
        return replace(pairs, warnings=(*pairs.warnings, _COPIED)) if on_gpu else pairs

    def stream(self, progress: Progress = no_progress) -> Iterator[PackedPairs]:
        """Only tables of pairs are streamed: matching may have to start again."""
        if self.options is None or self.matches_hits:
            pairs = self.load(progress)
            yield from _parts(pairs, blocks(slice(0, max(len(pairs), 1)), _CHUNK))
            return
        from gpucal._reading.pairs import stream_pairs

        for chunk in stream_pairs(
            self.input, self.options, need=self.need, want=self.want, progress=progress
        ):
            yield _usable(chunk, self.need)

    def thinned(self, share: float, progress: Progress) -> Source:
        """This share of the pairs, in runs of rows, from files that are too large to be held."""
        builder, seen, inputs = PairsBuilder((*OPTIONAL_COLUMNS, "s12", "by")), 0, dict[str, None]()
        builder.warnings.append(f"the pairs do not fit in memory, so {share:.1%} of them are used")
        for chunk in self.stream(progress):
            part = chunk.select(lots((seen + np.arange(len(chunk))) // EXCERPT_BLOCK) < share)
            s12, seen = part.columns.get("s12", np.zeros(len(part))), seen + len(chunk)
            times = {"t1": part.delta + s12, "t2": np.zeros(len(part)), "s12": s12}
            builder.add(part.columns | part.channel_columns() | times)
            builder.dropped.update(chunk.dropped)
            builder.warnings += chunk.warnings
            inputs |= dict.fromkeys(chunk.inputs)
        pairs = builder.finish(tuple(inputs))
        choices = self.options.choices if self.options else {}
        return replace(
            self, input=replace(pairs, origin=replace(pairs.origin, choices=choices)), options=None
        )

    def split(self, shares: int) -> list[Source]:
        """Contiguous shares. Files stay unread, so that each worker reads its own."""
        paths = self.input if isinstance(self.input, list | tuple) else [self.input]
        if self.options is not None and all(isinstance(path, str | PathLike) for path in paths):
            from gpucal._formats.opening import list_sources
            from gpucal._jobs.from_hits import split_hits
            from gpucal._reading.pairs import split_sources

            if not self.matches_hits:
                parts = split_sources(paths, self.options, shares, self.need, self.want)
                return [replace(self, input=part) for part in parts]
            # Hits that may pair with each other are matched in one place.
            if len(list_sources(paths)) >= max(shares, 2) and not self.options.merge_files:
                parts, options = split_hits(paths, self.options, shares)
                map = Path(self.map).absolute() if isinstance(self.map, str | Path) else self.map
                return [replace(self, input=part, options=options, map=map) for part in parts]
        pairs = replace(self, transform=None).load()
        whole = replace(self, options=None)
        ends = pairwise(pairs.boundary(len(pairs) * share // shares) for share in range(shares + 1))
        rows = [slice(*span) for span in ends]
        return [
            replace(whole, input=replace(part, origin=part.origin.part(span)))
            for part, span in zip(_parts(pairs, rows), rows, strict=True)
        ]


def _parts(pairs: PackedPairs, rows: list[slice]) -> Iterator[PackedPairs]:
    """The first part alone has the counts of reading."""
    for number, part in enumerate(map(pairs.part, rows)):
        origin = replace(part.origin, hits=0, event_counts={})
        yield replace(part, dropped={}, origin=origin) if number else part


def _without_channels(pairs: PackedPairs, options: ReadOptions) -> PackedPairs:
    from gpucal._reading.exclusions import Exclusions, absent_warnings

    exclusions = Exclusions(options.exclude)
    out = exclusions.among(pairs.channels)
    pairs = pairs.keep(~(out[pairs.first] | out[pairs.second]), EXCLUDED)
    choices = pairs.origin.choices
    choices = {**choices, "exclude": [*choices.get("exclude", ()), *options.exclude]}
    warnings = (*pairs.warnings, *absent_warnings(options.exclude, exclusions.met))
    return replace(pairs, warnings=warnings, origin=replace(pairs.origin, choices=choices))


def _usable(pairs: PackedPairs, need: tuple[str, ...]) -> PackedPairs:
    """Without rows that lack a needed value or have no weight, which are counted."""
    if not len(pairs):
        return pairs
    where = f"{', '.join(pairs.inputs)}: " if pairs.inputs else ""
    if missing := [name for name in need if name not in pairs.columns]:
        raise InputError(f"{where}this needs the columns {', '.join(missing)} of the pairs")
    for name in need:
        if name[0] in _LABELS:
            pairs = keep_within(pairs, name, FINITE, _LABELS[name[0]])
    if "weight" not in pairs.columns:
        return pairs
    pairs = keep_within(pairs, "weight", FINITE, "non-finite weight")
    pairs = keep_within(pairs, "weight", Range(0, 0, others=True), "zero weight")
    if len(wrong := rows_within(pairs.columns["weight"], _WEIGHTS._replace(others=True))):
        pair = pairs.select(pick(wrong, slice(1)))
        first, second = pairs.channels[[pair.first[0], pair.second[0]]]
        raise InputError(
            f"{where}a pair of channels {first} and {second} has weight "
            f"{pair.columns['weight'][0]:g}; weights must be zero or from {_WEIGHTS.low:g} to "
            f"{_WEIGHTS.high:g}"
        )
    return pairs
