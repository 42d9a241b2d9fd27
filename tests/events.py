"""Whole events with known offsets, and a dense solve that shares no code with gpucal."""

from typing import NamedTuple

import numpy as np


class Events(NamedTuple):
    table: dict
    # By channel; without a mean, and without a tilt if the events have slopes.
    truth: np.ndarray
    places: dict

    def plus(self, delay=0.0, **columns):
        return self._replace(table=self.table | {"time": self.table["time"] + delay} | columns)

    def rows(self, chosen):
        return self._replace(table={name: column[chosen] for name, column in self.table.items()})

    def with_noise_hits(self, share, window=100.0, seed=9):
        """Also returns which hits are true."""
        random, count = np.random.default_rng(seed), len(self.table["time"])
        is_true = random.random(count) > share
        return self.plus(~is_true * random.uniform(-window, window, count)), is_true

    def exact(self, held=None):
        return dense_solve(self.table, self.places, held)


def _first_few(keys, sizes, random):
    """The event and the channel of each hit: those with the least of each event's keys."""
    fired = np.concatenate([some.argsort(axis=1)[:, : sizes[1]].copy() for some in keys])
    counts = random.integers(*sizes, (len(fired), 1), endpoint=True)
    event, rank = np.nonzero(np.arange(fired.shape[1]) < counts)
    return event, fired[event, rank]


def level(values, places):
    basis = np.column_stack([np.ones(len(values)), *places.values()])
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def flashes(channels=40, events=300, sizes=(2, 30), noise=0.3, seed=0):
    """Random channels, all at once."""
    random = np.random.default_rng(seed)
    truth = level(random.normal(0, 2, channels), {})
    keys = (random.random((len(some), channels)) for some in np.array_split(range(events), 20))
    event, channel = _first_few(keys, sizes, random)
    time = random.uniform(0, 1e4, events)[event] + random.normal(truth[channel], noise)
    return Events({"event": event, "channel": channel, "time": time}, truth, {})


def showers(side=8, events=600, sizes=(4, 30), noise=0.3, seed=0, mean_slopes=(0, 0), run=0):
    """The stations nearest to a core, 10 apart, under a plane front."""
    random = np.random.default_rng(seed)
    x, y = np.divmod(np.arange(side**2), side) + random.uniform(-0.2, 0.2, (2, side**2))
    places = {"x": 10 * x, "y": 10 * y}
    truth = level(random.normal(0, 2, side**2), places)
    random = np.random.default_rng([seed, run])
    cores = np.array_split(random.uniform(-0.5, side - 0.5, (2, events, 1)), 20, axis=1)
    event, channel = _first_few((np.hypot(x - a, y - b) for a, b in cores), sizes, random)
    table = {"event": event, "channel": channel}
    table |= {name: place[table["channel"]] for name, place in places.items()}
    start, slopes = random.uniform(0, 1e4, events), random.normal(mean_slopes, 1, (events, 2))
    front = start[event] + slopes[event, 0] * table["x"] + slopes[event, 1] * table["y"]
    return Events(
        table | {"time": front + random.normal(truth[table["channel"]], noise)}, truth, places
    )


def dense_solve(table, slopes=(), held=None):
    """Least squares with a column for every unknown. Of equally good offsets, the smallest."""
    channel, event = (
        np.unique(table[name], return_inverse=True)[1] for name in ("channel", "event")
    )
    offsets, of_event = np.eye(channel.max() + 1)[channel], np.eye(event.max() + 1)[event]
    own = np.hstack([of_event, *(of_event * table[name][:, None] for name in slopes)])
    both = np.column_stack([offsets, table["time"] - table.get("expected", 0)])
    both -= own @ np.linalg.lstsq(own, both, rcond=1e-11)[0]
    design, times, solution = both[:, :-1], both[:, -1], np.zeros(offsets.shape[1])
    solution[list(held or ())] = list((held or {}).values())
    free = np.setdiff1d(np.arange(len(solution)), list(held or ()))
    solution[free] = np.linalg.lstsq(design[:, free], times - design @ solution, rcond=1e-7)[0]
    return solution
