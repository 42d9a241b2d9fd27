"""Pairs of any detector: different channels that fire within a window of time."""

import numpy as np

from gpucal._detectors.matching import expand, marked, run_starts
from gpucal._detectors.table import HitTable, PairTable, stable_order
from gpucal._errors import InputError
from gpucal._io.memory import check_memory
from gpucal._threads import blocks
from gpucal._types import Array, Progress

_BYTES_PER_PAIR = 80
_BLOCK = 1 << 16


def match_window(
    hits: HitTable, window: float, within: str | None, max_hits: int, progress: Progress
) -> PairTable:
    """Pair hits of one file, event and ``within`` value, except in bursts of over ``max_hits``."""
    has_events = "event" in hits.columns
    if hits.clock.period is not None and not has_events:
        raise InputError(
            "with --period, hits of different turns of the clock look simultaneous: "
            "name the frame or trigger with --column event=NAME"
        )
    # Ticks times their unit may round to just above a window of exactly so many ticks.
    window *= 1 + 1e-12
    found, done, events, pairs = PairTable(), 0, 0, 0
    renumber = not has_events or hits.file.min() != hits.file.max()
    for block, group in hits.blocks(["event"] if has_events else [within] if within else []):
        event = group
        order = _time_order(block, group, within if has_events else None)
        block, group = block.take(order), group[order]
        if within and has_events:
            group = np.cumsum(run_starts(group, block.columns[within]))
        partners, burst = _partners(block, group, window, max_hits)
        pairs += int(partners.sum())
        check_memory(pairs, _BYTES_PER_PAIR, "pairs", "narrow --window, or add --within")
        if not has_events:  # a cluster ends at a hit that has no later partner
            event = np.cumsum(partners == 0) - (partners == 0)
        label = events + event if renumber else block.columns["event"]

        used, channel = np.zeros(len(block), bool), block.columns["channel"]
        for rows in blocks(slice(0, len(block)), _BLOCK):
            following = np.arange(rows.start, rows.stop) + 1
            first, second = expand(following, following + partners[rows])
            first += rows.start
            differ = channel[first] != channel[second]
            first, second = first[differ], second[differ]
            used[first] = used[second] = True
            extras = {"s12": np.zeros(len(first)), "event": label[first]}
            found.parts.append(block.pair_columns(first, second) | extras)
            progress("Matching hits", done + rows.stop, len(hits))
        found.reject(~used, {"noise burst": burst, "no partner": ~used})
        done, events = done + len(block), events + int(event[-1]) + 1
    if bursts := found.rejected["noise burst"]:
        found.warnings.append(
            f"{bursts:,} hits lie in bursts of more than {max_hits:,} within the window and were "
            "left out; raise --max-hits if they are signal"
        )
    return found


def _time_order(hits: HitTable, group: Array, within: str | None) -> Array:
    keys = [group, hits.columns[within]] if within else [group]
    if hits.clock.period is not None:
        return stable_order([*keys, hits.in_group(group)])
    times = [hits.columns[name] for name in ("time", "time_fraction") if name in hits.columns]
    return stable_order([*keys, *times])


def _partners(hits: HitTable, group: Array, window: float, max_hits: int) -> tuple[Array, Array]:
    """How many of the following rows pair with each hit, and which hits are in a burst."""
    count = len(hits)
    partners = np.zeros(count, np.int64)
    for some in blocks(slice(0, count), _BLOCK):
        rows = np.arange(some.start, some.stop)
        for lag in range(1, max_hits + 1):
            rows = rows[rows + lag < count]
            gap = abs(hits.elapsed(rows + lag, rows))
            rows = rows[(group[rows + lag] == group[rows]) & (gap <= window)]
            if not len(rows):
                break
            partners[rows] = lag
    crowded = np.flatnonzero(partners == max_hits)
    if not len(crowded):
        return partners, np.zeros(count, bool)
    edges = marked(count + 1, crowded).astype(np.int64) - marked(count + 1, crowded + max_hits + 1)
    burst = np.cumsum(edges)[:-1] > 0
    # A hit just before a burst keeps the partners that come before the burst too.
    rows = np.arange(count)
    next_burst = np.append(np.flatnonzero(burst), count)[np.cumsum(burst) - burst]
    return np.minimum(partners, (next_burst - rows - 1).clip(0)), burst
