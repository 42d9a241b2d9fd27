"""Some of a fit's pairs, with their residuals and weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpucal._backends.mixture import explain
from gpucal._backends.model import raw_differences, residuals
from gpucal._base.types import Array, Floats
from gpucal._data.origin import EXCERPT_BLOCK
from gpucal._data.pairs import PackedPairs
from gpucal._solver.fit import Fit

# A residual says little if the pair's own two offsets took up more than this share of it.
_MOST_LEVERAGE = 0.6
# So many residuals give a width to 1%.
_ENOUGH_FOR_A_WIDTH = 1 << 15


class Sample:
    """Some pairs on the host, and what the fit makes of each."""

    def __init__(self, pairs: PackedPairs, fit: Fit) -> None:
        self.pairs, self._fit = pairs, fit
        # With a row for each hit of a pair.
        self.ends = np.array([pairs.first, pairs.second], np.intp)
        self.first, self.second = self.ends
        self.row = pairs.columns["row"]
        self.residual = residuals(pairs, fit.design, fit.unknowns)
        # The given weights, over their mean.
        self.given = np.ones(len(pairs))
        if "weight" in pairs.columns:
            self.given *= pairs.columns["weight"]
            self.given /= fit.problem.mean_weight
        # Each pair's probability of being cross-talk and signal, and its weight in the fit.
        self.cross_talk = np.zeros(len(pairs))
        self.signal, self.weight = np.ones(len(pairs)), self.given
        if fit.separation:
            found = explain(pairs, self.residual, fit.separation.mixture)
            self.signal, self.cross_talk = found.parts.sum(axis=0), found.cross_talk
            self.weight = self.given * self.signal * fit.separation.mixture.unit / found.variance

    def __len__(self) -> int:
        return len(self.residual)

    @cached_property
    def counts(self) -> Array:
        """Each channel's pairs."""
        return np.bincount(self.ends.ravel(), minlength=self._fit.problem.size)

    @cached_property
    def raw(self) -> Floats:
        """t1 − t2 in ns."""
        return raw_differences(self.pairs)

    @cached_property
    def freedom(self) -> Floats:
        """The share of its variance that the fit leaves each residual; zero if that is little."""
        share = self._fit.leverage / self._fit.problem.counts
        leverage = share[self.first] + share[self.second]
        return np.asarray((1 - leverage) * (leverage <= _MOST_LEVERAGE))

    @cached_property
    def restored(self) -> Floats:
        """The residuals that have some freedom, as large as they were before the fit."""
        free = slice(None) if self.freedom.all() else self.freedom > 0
        return np.asarray(self.residual[free] / np.sqrt(self.freedom[free]))

    @cached_property
    def core(self) -> float:
        return core_width(self.restored)

    @cached_property
    def event(self) -> Array:
        """A number for each pair's event. Without that column, a run of rows stands in."""
        if "event" in self.pairs.columns:
            names, numbers = np.unique(self.pairs.columns["event"], return_inverse=True)
            if len(names) > 2:
                return numbers
        return np.asarray(self.row // EXCERPT_BLOCK)

    def events_by_channel(self, hits: Array | bool = True) -> Array:
        """In how many events each channel has one of these hits, which have a row for each end."""
        size = self._fit.problem.size
        keys = self.event.astype(np.int64) * size + self.ends
        return np.bincount(np.unique(keys[hits]) % size, minlength=size)

    def without(self, channels: Array) -> Array:
        """Which pairs have neither hit in one of these channels."""
        return np.asarray(~(channels[self.first] | channels[self.second]))

    def by_channel(self, values: Array | None = None) -> Floats:
        """The sum over each channel's pairs."""
        size = self._fit.problem.size
        return np.add(*(np.bincount(ends, values, size) for ends in (self.first, self.second)))


def core_width(residual: Floats) -> float:
    """The σ of a Gaussian with the same lowest quarter or half of |r|, whatever the tails."""
    size = np.sort(np.abs(residual[:: len(residual) // _ENOUGH_FOR_A_WIDTH + 1]))
    return float(min(size[len(size) // 4] / 0.3186, size[len(size) // 2] / 0.6745))
