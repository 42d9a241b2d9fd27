"""Pairs of any detector: different channels that fire within a window of time."""

from collections.abc import Iterator

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.threads import blocks
from gpucal._base.types import Array, Progress
from gpucal._detectors.matching import expand, marked, run_starts
from gpucal._detectors.table import BLOCK, Harvest, HitTable, sorting

_BYTES_PER_PAIR = 80


def match_window(
    hits: HitTable,
    window: float,
    within: str | None,
    max_hits: int,
    found: Harvest,
    progress: Progress,
) -> None:
    """Pair hits of one file, event and ``within`` value, except in bursts of over ``max_hits``."""
    has_events = "event" in hits.columns
    if hits.clock.period is not None and not has_events:
        raise InputError(
            "with --period, hits of different turns of the clock look simultaneous: "
            "name the frame or trigger with --column event=NAME"
        )
    # Ticks times their unit may round to just above a window of exactly so many ticks.
    window *= 1 + 1e-12
    done = clusters = 0
    for block, starts, event in _in_time_order(hits, window, within):
        cluster = np.cumsum(starts) - 1
        if not has_events:
            event, clusters = clusters + cluster, clusters + int(cluster[-1]) + 1
        elif not hits.several_files:
            event = block.columns["event"]
        partners, burst = _partners(block, cluster, window, max_hits)
        used, channel = np.zeros(len(block), bool), block.columns["channel"]
        for rows in blocks(slice(0, len(block)), BLOCK):
            check_memory(int(partners[rows].sum()), _BYTES_PER_PAIR, "pairs", "lower --max-hits")
            following = np.arange(rows.start, rows.stop) + 1
            first, second = expand(following, following + partners[rows])
            first += rows.start
            differ = channel[first] != channel[second]
            first, second = first[differ], second[differ]
            used[first] = used[second] = True
            extras = {"s12": np.zeros(len(first)), "event": event[first]}
            found.add(block.pair_columns(first, second) | extras)
        found.reject(~used, {"noise burst": burst, "no partner": ~used})
        progress("matching", done := done + len(block), len(hits))
    if bursts := found.rejected["noise burst"]:
        found.warnings.append(
            f"{bursts:,} hits lie in bursts of more than {max_hits:,} within the window and were "
            "left out; raise --max-hits if they are signal"
        )


def _in_time_order(
    hits: HitTable, window: float, within: str | None
) -> Iterator[tuple[HitTable, Array, Array]]:
    """Blocks of whole clusters of hits that the window links.

    With each come a mask of the rows that start a cluster, and each row's group, counted from 0.
    """
    by = [name for name in ("event", within) if name and name in hits.columns]
    groups = 0
    for block, group in hits.blocks(by[:1]):
        keys = [group, *(block.columns[name] for name in by[1:])]
        if hits.clock.period is not None:
            keys.append(block.in_group(group))
        else:
            keys += [block.columns[n] for n in ("time", "time_fraction") if n in block.columns]
        order = sorting(keys)
        at, size = 0, 2 * BLOCK
        while at < len(block):
            rows = slice(at, at + size)
            part = block.take(rows if order is None else order[rows])
            starts = run_starts(group[rows], *(part.columns[name] for name in by[1:]))
            starts[1:] |= abs(part.elapsed(slice(1, None), slice(-1))) > window
            # The last cluster may go on, so it is left for the next block.
            whole = len(part) if rows.stop >= len(block) else int(np.flatnonzero(starts)[-1])
            if whole:
                yield part.take(slice(whole)), starts[:whole], groups + group[rows][:whole]
            at, size = at + whole, 2 * (BLOCK if whole else size)
        groups += int(group[-1]) + 1


def _partners(hits: HitTable, cluster: Array, window: float, max_hits: int) -> tuple[Array, Array]:
    """How many of the following rows pair with each hit, and which hits are in a burst."""
    count = len(hits)
    partners, rows = np.zeros(count, np.int64), np.arange(count)
    cluster = np.append(cluster, -1)
    for lag in range(1, max_hits + 1):
        rows = rows[cluster[rows + lag] == cluster[rows]]
        rows = rows[abs(hits.elapsed(rows + lag, rows)) <= window]
        if not len(rows):
            return partners, np.zeros(count, bool)
        partners[rows] = lag
    edges = marked(count + 1, rows).astype(np.int64) - marked(count + 1, rows + max_hits + 1)
    burst = np.cumsum(edges)[:-1] > 0
    # A hit just before a burst keeps the partners that come before the burst too.
    next_burst = np.append(np.flatnonzero(burst), count)[np.cumsum(burst) - burst]
    return np.minimum(partners, (next_burst - np.arange(count) - 1).clip(0)), burst
