"""How much less pairs tell than their number suggests, because they share hits."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.mixture import Mixture, explain
from gpucal._backends.model import Design, residuals
from gpucal._base.hashing import bits, mixed
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._data.origin import EXCERPT_BLOCK
from gpucal._machines.vectors import Vector, totals
from gpucal._solver.problem import Problem

# Fewer hits than this may be accidentals that agree by chance.
CREDIBLE_HITS = 2.5
_LEAST_FACTOR = 1.15
_EXCERPT_ROWS = 1 << 14


class Sharing(NamedTuple):
    # The variance of a channel's pull over that of independent pairs.
    factor: float = 1.0
    # More pairs than this, all in agreement, cannot come from one or two stray hits.
    credible_pairs: float = CREDIBLE_HITS


def counted_sharing(problem: Problem) -> Sharing:
    """As it would be if all hits were alike and each were in as many pairs."""
    pairs = 2 * problem.census.pairs / float(problem.hits.sum())
    return Sharing((pairs + 1) / 2, 2 * pairs + 0.5)


def clustered_sharing(problem: Problem, unknowns: Vector, independent: float) -> Sharing:
    """From the pulls summed by event. Those of ``independent`` pairs would have this Σ pull²."""
    clustered = totals(problem.backend.scatter(unknowns))[0] / 2
    return counted_sharing(problem)._replace(factor=max(clustered / (independent + 1e-300), 1.0))


class EqualTimes:
    """Without a column of events: hits that neighbouring rows of the input's excerpt repeat."""

    def __init__(self, problem: Problem) -> None:
        outline = problem.backend.outline
        # Whole runs of rows, from all over the input.
        run = outline.origin.excerpt["row"] // EXCERPT_BLOCK
        is_used = mixed(run, 2) >> 32 < 2**32 * _EXCERPT_ROWS / max(len(run), 1)
        table = {name: column[is_used] for name, column in outline.origin.excerpt.items()}
        first, second = (find_channels(problem.channels, table[name]) for name in ("ch1", "ch2"))
        columns = {name: table[name] for name in outline.columns if name in table}
        self._pairs = replace(
            outline, first=first, second=second, delta=table["delta"], columns=columns
        )
        times, run = np.concatenate([table["t1"], table["t2"]]), run[is_used]
        channel = np.concatenate([first, second])
        self._hit = _numbered(np.tile(run, 2), channel, times)
        self.has_repeats = self._hit.max(initial=-1) + 1 < len(times) * (2 - _LEAST_FACTOR**0.5)
        if self.has_repeats:
            # Coarse times that are counted from a trigger are equal by chance, also in far rows.
            others = np.resize(np.unique(run), len(run))
            self._by_chance = _numbered(np.tile(others, 2), channel, times)

    def sharing(self, design: Design, unknowns: Floats, mixture: Mixture | None) -> Sharing:
        """Equal times count as one hit only if the residuals of their pairs move together."""
        pull = residuals(self._pairs, design, unknowns)
        if mixture is not None:
            found = explain(self._pairs, pull, mixture)
            pull = pull * found.parts.sum(axis=0) / found.variance
        pulls = np.concatenate([pull, -pull])
        extra, by_chance = (
            np.bincount(hit, pulls) ** 2 - np.bincount(hit, pulls**2)
            for hit in (self._hit, self._by_chance)
        )
        shared = float(extra.sum() - max(by_chance.sum(), 0))
        if shared <= 5 * math.sqrt((extra**2).sum() + (by_chance**2).sum()):
            return Sharing()
        # A hit in m pairs adds m² times its variance to the pull, and its partners m times.
        pairs = np.bincount(self._hit)[self._hit]
        factor = min(float(pairs.mean() + 1) / 2, 1 + 2 * shared / float((pulls**2).sum()))
        if factor < _LEAST_FACTOR:
            return Sharing()
        return Sharing(factor, max(2 * float(np.quantile(pairs, 0.995)), 2) + 0.5)


def _numbered(event: Array, channel: Array, time: Array) -> Array:
    """A number for each hit, which equal hits share."""
    keys = mixed(mixed(event, 0) + channel.astype(np.uint64), 1) + bits(time)
    return np.unique(keys, return_inverse=True)[1]
