"""Pairs of any detector: different channels that fire within a window of time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array
from gpucal._data.pairs import BYTES_PER_ROW, NO_PARTNER
from gpucal._detectors.matching import expand, in_portions, marked, run_starts
from gpucal._detectors.table import BLOCK, EventNumbers, HitTable, Job, PairTable, Tally, sorting

_MAX_HITS = 100
# Up to so many partners are sought one by one, and more by bisection.
_STEPPED_LAGS = 16
_BURST = "noise burst"
_CROWDED = "lower --window or --max-hits, or fit whole events with --events"
# Ticks times their unit may round to just above a window of exactly so many ticks.
_ROUNDING = 1 + 1e-12


class ByWindow:
    """Pairs hits of one event and ``within`` value, except in bursts of over ``max_hits``."""

    def __init__(self, window: float, within: str | None, max_hits: int | None) -> None:
        self._window, self._within, self._max_hits = window, within, max_hits or _MAX_HITS
        self.needs: tuple[str, ...] = (within,) if within else ()

    def jobs(self, hits: HitTable, numbers: EventNumbers) -> Iterator[Job]:
        for block, event in hits.blocks():
            if "event" in hits.columns:
                yield partial(self._match_events, numbers.label(block, event), event)
                continue
            for part, cluster in clusters(block, event, self._window, self._within):
                yield partial(self._match, numbers.number(part, cluster), cluster)

    def _match_events(self, block: HitTable, event: Array, tally: Tally) -> Iterator[PairTable]:
        for part, cluster in clusters(block, event, self._window, self._within):
            yield from self._match(part, cluster, tally)

    def _match(self, hits: HitTable, cluster: Array, tally: Tally) -> Iterator[PairTable]:
        tally.hits += len(hits)
        partners, burst = _partners(hits, cluster, self._window * _ROUNDING, self._max_hits)
        check_memory(int(partners.sum()), BYTES_PER_ROW, "pairs of crowded hits", _CROWDED)
        used, channel = np.zeros(len(hits), bool), hits.columns["channel"]
        for rows in in_portions(partners):
            following = np.arange(rows.start, rows.stop) + 1
            first, second = expand(following, following + partners[rows])
            first += rows.start
            differ = channel[first] != channel[second]
            first, second = first[differ], second[differ]
            used[first] = used[second] = True
            is_expected = "expected" in hits.columns
            s12 = hits.expected_between(first, second) if is_expected else np.zeros(len(first))
            yield hits.pair_columns(first, second, {"s12": s12})
        tally.reject(~used, {_BURST: burst, NO_PARTNER: ~used})

    def warnings(self, tally: Tally) -> list[str]:
        if not (bursts := tally.rejected[_BURST]):
            return []
        return [
            f"{bursts:,} hits lie in bursts of more than {self._max_hits:,} within the window and "
            "were left out; raise --max-hits if they are signal, or fit whole events with --events"
        ]


def clusters(
    block: HitTable, event: Array, window: float, within: str | None = None
) -> Iterator[tuple[HitTable, Array]]:
    """The hits in order of time, in parts of whole clusters, which each part counts from 0.

    A cluster is hits of one event and ``within`` value with no gap longer than the window.
    """
    shared = [within] if within else []
    keys = [event, *(block.columns[name] for name in shared)]
    if block.clock.period is None:
        keys += [block.columns[n] for n in ("time", "time_fraction") if n in block.columns]
    elif "event" in block.columns:
        keys.append(block.in_group(event))
    else:
        raise InputError(
            "with --period, hits of different turns of the clock look simultaneous: "
            "name the frame or trigger with --column event=NAME"
        )
    order = sorting(keys if "event" in block.columns else keys[1:])
    at, size = 0, 2 * BLOCK
    while at < len(block):
        rows = slice(at, at + size)
        part = block.take(rows if order is None else order[rows])
        starts = run_starts(event[rows], *(part.columns[name] for name in shared))
        starts[1:] |= abs(part.elapsed(slice(1, None), slice(-1))) > window * _ROUNDING
        # The last cluster may go on, so it is left for the next part.
        whole = len(part) if rows.stop >= len(block) else int(np.flatnonzero(starts)[-1])
        if whole:
            yield part.take(slice(whole)), np.cumsum(starts[:whole]) - 1
        at, size = at + whole, 2 * (BLOCK if whole else size)


def _partners(hits: HitTable, cluster: Array, window: float, max_hits: int) -> tuple[Array, Array]:
    """How many of the following rows pair with each hit, and which hits are in a burst."""
    count = len(hits)
    partners, rows = np.zeros(count, np.int64), np.arange(count)
    cluster = np.append(cluster, -1)

    def reaches(rows: Array, lags: Array | int) -> Array:
        later = np.minimum(rows + lags, count)
        is_near = abs(hits.elapsed(later.clip(max=count - 1), rows)) <= window
        return np.asarray(is_near & (cluster[later] == cluster[rows]))

    for lag in range(1, min(max_hits, _STEPPED_LAGS) + 1):
        rows = rows[cluster[rows + lag] == cluster[rows]]
        rows = rows[abs(hits.elapsed(rows + lag, rows)) <= window]
        if not len(rows):
            return partners, np.zeros(count, bool)
        partners[rows] = lag
    for power in reversed(range(min(max_hits, count).bit_length())):
        lags = np.minimum(partners[rows] + (1 << power), min(max_hits, count))
        partners[rows] = np.where(reaches(rows, lags), lags, partners[rows])
    if not len(rows := rows[partners[rows] == max_hits]):
        return partners, np.zeros(count, bool)
    edges = marked(count + 1, rows).astype(np.int64) - marked(count + 1, rows + max_hits + 1)
    burst = np.cumsum(edges)[:-1] > 0
    # A hit just before a burst keeps the partners that come before the burst too.
    next_burst = np.append(np.flatnonzero(burst), count)[np.cumsum(burst) - burst]
    return np.minimum(partners, (next_burst - np.arange(count) - 1).clip(0)), burst
