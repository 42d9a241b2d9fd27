"""Faults planted in a table of pairs, as they arise after a calibration."""

import numpy as np


def _rows(table, chosen):
    return {name: column[chosen] for name, column in table.items()}


def _touching(table, channels):
    return np.isin(table["ch1"], channels) | np.isin(table["ch2"], channels)


def delayed(table, channels, by):
    """``by`` is one delay in ns, or one for each pair."""
    return table | {
        time: table[time] + by * np.isin(table[channel], channels)
        for time, channel in (("t1", "ch1"), ("t2", "ch2"))
    }


def without(table, channels):
    return _rows(table, ~_touching(table, channels))


def jittering(table, channel, width, seed=0):
    return delayed(table, [channel], np.random.default_rng(seed).normal(0, width, len(table["t1"])))


def firing_at_random(table, channel, times, seed=0):
    """The channel gets so many times more pairs, all accidental."""
    rows = np.flatnonzero(_touching(table, [channel])).repeat(times)
    stray = np.random.default_rng(seed).uniform(-50, 50, len(rows))
    extra = delayed(_rows(table, rows), [channel], stray)
    order = np.argsort(np.r_[np.arange(len(table["t1"])), rows], kind="stable")
    return {name: np.r_[table[name], extra[name]][order] for name in table}


def blamed(result):
    """For each code, the channels of each culprit."""
    found = {}
    for culprit in result.summary["culprits"]:
        found.setdefault(culprit["code"], []).append(culprit["channels"])
    return found
