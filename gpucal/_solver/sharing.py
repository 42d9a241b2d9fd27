"""How much less pairs tell than their number suggests, because they share hits."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Design, Mixture, explain, residuals
from gpucal._base.hashing import bits, mixed
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._data.origin import RUN
from gpucal._solver.problem import Problem

_LEAST_FACTOR = 1.15


class Sharing(NamedTuple):
    # The variance of a channel's pull over that of independent pairs.
    factor: float = 1.0
    # More pairs than this, all in agreement, cannot come from one or two stray hits.
    credible_pairs: float = 2.5


class SharedHits:
    """Works on the input's excerpt, whose neighbouring rows stand in for events if need be."""

    def __init__(self, problem: Problem) -> None:
        outline = problem.backend.outline
        table = outline.origin.excerpt
        first, second = (find_channels(problem.channels, table[name]) for name in ("ch1", "ch2"))
        columns = {name: table[name] for name in outline.columns if name in table}
        self._pairs = replace(
            outline, first=first, second=second, delta=table["delta"], columns=columns
        )
        has_events = "event" in columns and not problem.scarce_events
        event = np.unique(
            table["event"] if has_events else table["row"] // RUN, return_inverse=True
        )
        # Pairs with the weights of crowded events count as so many fewer.
        self._least = 1 / float(np.mean(table.get("crowding", 1.0)))
        times = np.concatenate([table["t1"], table["t2"]])
        channel, run = np.concatenate([first, second]), np.tile(event[1], 2)
        self._hit = _numbered(run, channel, times)
        # Coarse times that are counted from a trigger are equal by chance, also in far rows.
        self._by_chance = _numbered(
            np.tile(np.resize(np.unique(run), len(first)), 2), channel, times
        )

    def measure(self, design: Design, unknowns: Floats, mixture: Mixture | None = None) -> Sharing:
        """Equal times count as one hit only if the residuals of their pairs move together."""
        pull = residuals(self._pairs, design, unknowns)
        if mixture is not None:
            found = explain(self._pairs, pull, mixture)
            pull = pull * found.parts.sum(axis=0) / found.variance
        pulls = np.concatenate([pull, -pull])
        apart = float((pulls**2).sum())
        extra, by_chance = (
            np.bincount(hit, pulls) ** 2 - np.bincount(hit, pulls**2)
            for hit in (self._hit, self._by_chance)
        )
        shared = float(extra.sum() - max(by_chance.sum(), 0))
        if shared <= 5 * math.sqrt((extra**2).sum() + (by_chance**2).sum()):
            return Sharing(self._least)
        # A hit in m pairs adds m² times its variance to the pull, and its partners m times.
        pairs = np.bincount(self._hit)[self._hit]
        factor = min(float(pairs.mean() + 1) / 2, 1 + 2 * shared / apart)
        factor = max(factor, self._least)
        if factor < _LEAST_FACTOR:
            return Sharing()
        return Sharing(factor, max(2 * float(np.quantile(pairs, 0.995)), 2) + 0.5)


def _numbered(event: Array, channel: Array, time: Array) -> Array:
    """A number for each hit, which equal hits share."""
    keys = mixed(mixed(event, 0) + channel.astype(np.uint64), 1) + bits(time)
    return np.unique(keys, return_inverse=True)[1]
