"""From hits, wherever they are, to pairs, on all threads."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

from gpucal._base.errors import InputError
from gpucal._base.threads import map_ahead
from gpucal._base.types import Progress, no_progress
from gpucal._base.words import some_of
from gpucal._data.pairs import FILES_APART, describe_dropped
from gpucal._detectors.description import make_detector, read_description
from gpucal._detectors.geometric import ByGeometry
from gpucal._detectors.table import EventNumbers, HitTable, Job, Matcher, PairTable, Tally
from gpucal._detectors.window import ByWindow
from gpucal._reading.hits import Batch, HitSource
from gpucal._reading.options import HOW_TO_MATCH, ReadOptions

T = TypeVar("T")

# The tables of one job that a thread makes ahead. Any more are made as they are taken.
_TABLES_AHEAD = 4
# From so many pairs in all and for each hit, whole events are noticeably quicker.
_MANY_PAIRS, _MANY_PAIRS_A_HIT = 1_000_000, 10
# Shares of the inputs number their events from this far apart.
_EVENTS_A_FILE = 1 << 36


class Block(NamedTuple):
    """Pairs of one input, and about what share of all hits has been matched with them."""

    table: PairTable
    place: int
    share: float


class Matching:
    """One run over the hits. ``need`` names columns of theirs that the caller needs."""

    def __init__(self, sources: Any, options: ReadOptions, need: Collection[str] = ()) -> None:
        self._matcher: Matcher
        if options.events:
            raise InputError(
                "--events makes no pairs: it goes with calibrate, validate and inspect"
            )
        if options.detector is not None:
            keys = read_description(options.detector, options.channel_parts)
            self._matcher = ByGeometry(make_detector(keys), keys)
        elif options.window is not None:
            self._matcher = ByWindow(options.window, options.within, options.max_hits)
        else:
            raise InputError(HOW_TO_MATCH)
        want = ["event", "charge", *["expected"] * (options.detector is None)]
        self.hits = HitSource(sources, options, [*self._matcher.needs, *need], want)
        self._merged, self._tally = options.merge_files, Tally()

    def run(self, take: Callable[[Iterator[Block]], T], progress: Progress = no_progress) -> T:
        """Hand ``take`` all the pairs, as ``HitSource.read`` does the hits."""
        return self.hits.read(lambda batches: take(self._blocks(batches, progress)), progress)

    def _blocks(self, batches: Iterator[Batch], progress: Progress) -> Iterator[Block]:
        self._tally, hits = Tally(), self.hits
        for place, tables, tally in map_ahead(_started, self._jobs(batches)):
            share = (self._tally.hits + tally.hits) / hits.usable * hits.share_read
            for table in tables:
                if rows := len(table.columns["s12"]):
                    tally.pairs += rows
                    yield Block(table, place, share)
            self._tally.add(tally)
            progress("matching", share, 1)
        if not self._tally.pairs and not hits.readers[0].is_share:
            raise self._no_pairs()

    def _jobs(self, batches: Iterator[Batch]) -> Iterator[tuple[int, Job]]:
        first, *others = self.hits.readers
        several = first.is_share or (bool(others) and not self._merged)
        numbers = EventNumbers(first.place * _EVENTS_A_FILE, afresh=several)
        for place, columns in batches:
            for job in self._matcher.jobs(HitTable(columns, self.hits.clock), numbers):
                yield place, job

    def _no_pairs(self) -> InputError:
        summary, inputs = self.summary(), self.hits.inputs
        dropped, hints = describe_dropped(summary["dropped"]), summary["warnings"]
        if not self.hits.usable:
            return InputError(
                f"{some_of(inputs)}: no usable hits{f' (dropped: {dropped})' * bool(dropped)}"
            )
        if len(inputs) > 1 and not self._merged and not any(FILES_APART in h for h in hints):
            hints.append(FILES_APART)
        return InputError("; ".join([f"{some_of(inputs)}: no pairs (hits: {dropped})", *hints]))

    def summary(self) -> dict[str, Any]:
        """What became of the hits, after the run."""
        hits, tally = self.hits, self._tally
        return {
            "hits": hits.count,
            "hits_paired": hits.usable - tally.rejected.total(),
            "pairs": tally.pairs,
            "dropped": dict(Counter(hits.dropped) + tally.rejected),
            "inputs": list(hits.inputs),
            "warnings": [*hits.warnings, *self._matcher.warnings(tally), *self._advice(tally)],
        }

    @property
    def whole_events(self) -> str:
        """Advice for hits that make very many pairs, if it applies."""
        if isinstance(self._matcher, ByWindow) and "event" in self.hits.readers[0].found:
            return "--events, in place of --window, fits each event whole at the cost of its hits"
        return ""

    def _advice(self, tally: Tally) -> list[str]:
        if not self.whole_events:
            return []
        if tally.pairs > max(_MANY_PAIRS_A_HIT * tally.hits, _MANY_PAIRS):
            return [f"{tally.hits:,} hits made {tally.pairs:,} pairs. {self.whole_events}"]
        return []


def _started(placed: tuple[int, Job]) -> tuple[int, Iterator[PairTable], Tally]:
    place, job = placed
    tables = job(tally := Tally())
    return place, chain(list(islice(tables, _TABLES_AHEAD)), tables), tally
