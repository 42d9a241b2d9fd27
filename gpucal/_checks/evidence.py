"""What the checks look at: a fit's sums by channel, and bounded samples of its pairs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._backends.mixture import explain
from gpucal._backends.model import raw_differences, residuals
from gpucal._base.hashing import bits, mixed
from gpucal._base.types import Array, Floats
from gpucal._checks.significance import LEAST_EFFECT
from gpucal._data.channels import find_channels
from gpucal._data.origin import RUN
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector, summed
from gpucal._solver.fit import Fit
from gpucal._solver.hits import clustered_sharing
from gpucal._solver.linear import Equations
from gpucal._solver.problem import Effort, reciprocal
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome

# Residuals below a picosecond are what the solver left, not features of the data.
NEGLIGIBLE = 1e-3
# A residual says little if the pair's own two offsets took up more than this share of it.
_MOST_LEVERAGE = 0.6
# So many residuals give a width to 1%.
_ENOUGH_FOR_A_WIDTH = 1 << 15
# Blocks have 4, 16, 64 and 256 channels, as electronics comes in powers of two.
_BLOCK_BITS = 2, 4, 6, 8
# Of a closer look: its pairs in all, and the fewest of a channel.
_CLOSER_PAIRS, _LEAST_QUOTA = 400_000, 80
_RELEASE_STEPS = 8
# In a larger detector, channels that a screen has passed are not looked at again.
_FEW_CHANNELS = 4000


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
        return np.asarray(self.row // RUN)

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


class Evidence:
    """All is computed on first use, so that a healthy fit pays only for the cheap parts."""

    def __init__(self, outcome: Outcome, settings: Settings, kind: str) -> None:
        self.outcome, self.fit, self.settings, self.kind = outcome, outcome.fit, settings, kind
        self.problem, self.separation = outcome.fit.problem, outcome.fit.separation
        self.size, self.origin = self.problem.size, self.problem.backend.outline.origin
        # Plain means take so little time that their checks make do with fewer pairs.
        self.is_quick = replace(settings, errors=False).cost == 1
        # Whether the excerpt has the columns t1, t2 and s12.
        self.has_times = kind == "time" and len(self.origin.excerpt.get("row", ())) > 0

    @cached_property
    def everyone(self) -> Array:
        return np.arange(self.size)

    def amount(self, value: float) -> str:
        """A size in the constants' unit, for people."""
        return f"{value:.3g} ns" if self.kind == "time" else f"{100 * value:.3g}%"

    @cached_property
    def excerpt(self) -> Sample:
        """Runs of consecutive rows. Unlike any other sample, it costs no pass over the pairs."""
        table = self.origin.excerpt
        if self.has_times and self.is_quick and self.problem.census.pairs > 4 * len(table["row"]):
            rows = np.flatnonzero(table["row"] & RUN)
            return self._of_table({name: column.take(rows) for name, column in table.items()})
        return self.whole_excerpt

    @cached_property
    def whole_excerpt(self) -> Sample:
        return (
            self._of_table(self.origin.excerpt) if self.has_times else self.of(self.problem.sample)
        )

    def _of_table(self, table: Mapping[str, Array]) -> Sample:
        design = self.fit.design
        pairs = replace(
            self.problem.backend.outline,
            first=_rows_of(self.problem.channels, table["ch1"]),
            second=_rows_of(self.problem.channels, table["ch2"]),
            delta=table["delta"],
            columns=dict(table),
        )
        if design.factors is not None or design.by_hits:
            pairs.columns["weight"] = self.problem.backend.given_weights(table["row"])
        return Sample(pairs, self.fit)

    @cached_property
    def is_sorted_by_difference(self) -> bool:
        """Then residuals rise along the rows although nothing changes, and runs of rows mislead."""
        raw, delta = self.excerpt.raw[:4096], self.excerpt.pairs.delta[:4096]
        steps = np.sign(np.diff([raw, np.abs(raw), delta]))
        return bool((np.abs(steps.sum(axis=1)) > 0.8 * np.abs(steps).sum(axis=1) + 10).any())

    @property
    def excerpt_is_rich(self) -> bool:
        """Whether it is a fair sample, of enough pairs to show the faults of single channels."""
        return (
            len(self.excerpt) >= _LEAST_QUOTA / 8 * self.size and not self.is_sorted_by_difference
        )

    def of(self, pairs: PackedPairs) -> Sample:
        return Sample(pairs, self.fit)

    def sample(self, channels: Array, each: float) -> Sample:
        """About so many pairs of each of these channels, in a pass over all pairs."""
        return self.of(self.problem.backend.sample(channels * each / self.problem.counts))

    def closer_look(self, leads: Array) -> tuple[Sample, Array]:
        """A sample that is rich in the pairs of these channels, and all that it is rich in."""
        channels = leads | (self.size <= _FEW_CHANNELS)
        quota = max(_CLOSER_PAIRS / np.count_nonzero(channels), _LEAST_QUOTA)
        return self.sample(channels, quota), channels

    def events(self, some: Sample) -> Array | None:
        """Numbers that pairs have in common if they may share a hit; None if hardly any do."""
        if self.sharing < 1.05:
            return None
        if self.problem.has_events and "event" in some.pairs.columns:
            return some.event
        return np.asarray(some.row // int(np.clip(self.problem.census.pairs // 1000, 1, 128)))

    @cached_property
    def partitions(self) -> list[Array]:
        """Labels for each channel: itself, then its blocks and its units, from small to large."""
        ids, found = self.problem.channels, [level.members for level in self.outcome.levels]
        # IDs keep to the boards where channels are missing.
        has_gaps = ids.dtype.kind in "iu" and int(ids[-1]) - int(ids[0]) >= self.size
        for shift in (shift for shift in _BLOCK_BITS if 2 << shift < self.size):
            labels = self.everyone >> shift
            if has_gaps:
                blocks = ids >> shift
                is_new = np.r_[False, blocks[1:] != blocks[:-1]]
                labels = is_new.cumsum() if np.count_nonzero(is_new) < 2 * labels[-1] else labels
            found.append(labels)
        return [self.everyone, *sorted(found, key=lambda labels: -int(labels.max()))]

    @property
    def least_effect(self) -> float:
        return LEAST_EFFECT * self.core

    @cached_property
    def errors(self) -> Floats:
        """What each constant's error is, or would be if it had been asked for."""
        if self.settings.only:
            given = self.outcome.given
            return np.where(np.isnan(given.start), self.own_errors, given.start_errors)
        if self.outcome.errors is not None:
            return self.outcome.errors
        return np.asarray(self.own_errors * np.sqrt(self.fit.leverage))

    def matters(self, bias: Floats) -> Array:
        """For which constants so large a bias is a finding."""
        return np.asarray(bias > np.maximum(self.errors, self.least_effect))

    @cached_property
    def times(self) -> Array:
        """The excerpt's times as stored, with a row for each hit of a pair."""
        t1, t2 = (self.excerpt.pairs.columns[name] for name in ("t1", "t2"))
        return np.array([t1, t2])

    @cached_property
    def tick(self) -> float:
        """The step of the clock, or zero."""
        return clock_tick(self.excerpt.pairs.select(slice(4096)))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a pair of mean weight."""
        return math.sqrt(self.fit.variance / self.problem.mean_weight)

    @cached_property
    def core(self) -> float:
        """The standard deviation that a pair would have without tails."""
        if self.separation:
            return max(self.separation.width, NEGLIGIBLE)
        if len(self.excerpt.restored) < 20:
            return max(self.spread, NEGLIGIBLE)
        core = self.excerpt.core
        # A coarse clock piles residuals up near zero.
        floor = min(self.tick / 2, self.spread) if core < 0.9 * self.spread else 0.0
        return max(core, floor, NEGLIGIBLE)

    @cached_property
    def signal_share(self) -> float:
        """Of a typical channel's pairs."""
        return float(np.median(self.fit.signal / self.problem.counts)) if self.separation else 1.0

    @cached_property
    def sharing(self) -> float:
        """The factor by which hits that stand in several pairs raise the variance of a sum."""
        if not self.has_times:
            return self.fit.sharing
        some, rows = self.excerpt, slice(4096)
        if self._events_are_scattered():
            independent = float(self.fit.square.sum()) / 2 * self.problem.mean_weight
            return clustered_sharing(self.problem, self.fit.state.unknowns, independent).factor
        channel, times = np.array([some.first[rows], some.second[rows]]), bits(self.times[:, rows])
        pull, run = (some.weight * some.residual)[rows], some.row[rows] // (4 * RUN)

        def together(run: Array) -> float:
            keys = times + mixed(run * self.size + channel, 0)
            hit = np.unique(keys.ravel(), return_inverse=True)[1]
            return float((np.bincount(hit, np.r_[pull, -pull]) ** 2).sum() + 1e-300)

        apart, shared = 2 * float(pull @ pull) + 1e-300, together(run)
        if shared < 1.05 * apart:
            return self.fit.sharing if len(some) > len(pull) else 1.0
        # Coarse times that are counted from a trigger are equal by chance, in far rows as well.
        return max(1 + (shared - together(np.resize(np.unique(run), len(run)))) / apart, 1.0)

    def _events_are_scattered(self) -> bool:
        """Then neighbouring rows do not show the hits that pairs share."""
        if (
            not self.problem.has_events
            or (events := self.excerpt.pairs.columns.get("event")) is None
        ):
            return False
        runs = 1 + np.count_nonzero(events[1:] != events[:-1])
        if np.count_nonzero(events[1:] < events[:-1]) < runs / 100:
            return False
        # Without repeats, the excerpt is of events that have one pair each.
        return bool(len(np.unique(events)) < runs)

    @cached_property
    def own_errors(self) -> Floats:
        """Each offset's error if its partners were known exactly."""
        variance = max(self.spread, NEGLIGIBLE) ** 2 * self.problem.mean_weight * self.sharing
        return np.asarray(np.sqrt(variance / np.maximum(self.fit.weight, 1e-30)))

    @cached_property
    def mean_residuals(self) -> Floats:
        """Of each channel. They are zero unless a prior or ``--only`` holds the offsets."""
        return np.asarray(np.asarray(summed(self.fit.sums.pulls)) * reciprocal(self.fit.weight))

    @cached_property
    def release(self) -> Vector:
        """Roughly how the offsets would move if nothing held them."""
        sums, tol = self.fit.sums, self.least_effect / 10
        if np.abs(self.mean_residuals).max() < 3 * tol:
            return self.problem.backend.vector(self.mean_residuals)
        equations = Equations.of_offsets(self.problem, summed(sums.weights))
        return equations.solve(
            summed(sums.pulls), tol, Effort(_RELEASE_STEPS), is_rough=True
        ).correction

    @cached_property
    def variances(self) -> Floats:
        """Σ w r² for each of a channel's pairs."""
        return np.asarray(self.fit.square / np.maximum(self.fit.signal - 1, 1))


def core_width(residual: Floats) -> float:
    """The σ of a Gaussian with the same lowest quarter or half of |r|, whatever the tails."""
    size = np.sort(np.abs(residual[:: len(residual) // _ENOUGH_FOR_A_WIDTH + 1]))
    return float(min(size[len(size) // 4] / 0.3186, size[len(size) // 2] / 0.6745))


def _rows_of(channels: Array, ids: Array) -> Array:
    if channels.dtype.kind != "i" or channels[0] < 0 or channels[-1] >= 1 << 21:
        return find_channels(channels, ids)
    rows = np.empty(channels[-1] + 1, np.intp)  # a table is far quicker than a search
    rows[channels] = np.arange(len(channels))
    return rows[ids.astype(np.intp, copy=False)]
