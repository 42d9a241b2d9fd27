"""What the checks look at: a fit's sums by channel, and bounded samples of its pairs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._base.hashing import bits, mixed
from gpucal._base.sorting import distinct
from gpucal._base.types import Array, Floats
from gpucal._checks.sample import Sample
from gpucal._checks.significance import LEAST_EFFECT
from gpucal._data.channels import ChannelIndex
from gpucal._data.origin import EXCERPT_BLOCK
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector, summed
from gpucal._solver.hits import clustered_sharing
from gpucal._solver.linear import Equations
from gpucal._solver.problem import Effort, reciprocal
from gpucal._solver.settings import Settings
from gpucal._solver.solve import Outcome

# Residuals below a picosecond are what the solver left, not features of the data.
NEGLIGIBLE = 1e-3
# Blocks have 4, 16, 64 and 256 channels, as electronics comes in powers of two.
_BLOCK_BITS = 2, 4, 6, 8
# Of a closer look: its pairs in all, and the fewest of a channel.
_CLOSER_PAIRS, _LEAST_QUOTA = 250_000, 80
# For each channel, the pairs of a rich excerpt.
_RICH_PAIRS = 10
_RELEASE_STEPS = 8
# In a larger detector, channels that a screen has passed are not looked at again.
_FEW_CHANNELS = 4000
# The excerpt has too few rows to repay a table over a wider range of IDs.
_TABLE_SPAN = 1 << 21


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
            rows = np.flatnonzero(table["row"] & EXCERPT_BLOCK)
            return self._of_table({name: column.take(rows) for name, column in table.items()})
        return self.whole_excerpt

    @cached_property
    def whole_excerpt(self) -> Sample:
        if not self.has_times:
            return self.of(self.problem.sample)
        return self._of_table(self.origin.excerpt)

    def _of_table(self, table: Mapping[str, Array]) -> Sample:
        design, index = self.fit.design, ChannelIndex(self.problem.channels, _TABLE_SPAN)
        pairs = replace(
            self.problem.backend.outline,
            first=index.find(table["ch1"]),
            second=index.find(table["ch2"]),
            delta=self.problem.backend.without_slopes(table["delta"], table),
            columns=dict(table),
        )
        if design.factors is not None or design.by_hits:
            pairs.columns["weight"] = self.problem.backend.given_weights(table["row"])
        return Sample(pairs, self.fit)

    @cached_property
    def is_sorted_by_difference(self) -> bool:
        """Then residuals rise along the rows although nothing changes, and runs of rows mislead."""
        if self.problem.has_whole_events:
            return False
        some, rows = self.excerpt, slice(4096)
        raw, delta = some.raw[rows], some.pairs.delta[rows]
        # The pairs of one hit come in the order of its partners' times.
        is_new = (np.diff(some.ends[:, rows]) == 0).sum(axis=0) != 1
        steps = np.sign(np.diff([raw, np.abs(raw), delta])) * is_new
        return bool((np.abs(steps.sum(axis=1)) > 0.7 * len(raw) + 10).any())

    @property
    def excerpt_is_rich(self) -> bool:
        """Whether it is a fair sample, of enough pairs to show the faults of single channels."""
        is_large = len(self.excerpt) >= _RICH_PAIRS * self.size
        return is_large and not self.is_sorted_by_difference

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
        if self.sharing < 1.05 and not self.problem.has_whole_events:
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
        if not self.has_times or self.problem.has_whole_events:
            return self.fit.sharing
        some, rows = self.excerpt, slice(4096)
        if self._events_are_scattered():
            independent = float(self.fit.square.sum()) / 2 * self.problem.mean_weight
            return clustered_sharing(self.problem, self.fit.state.unknowns, independent).factor
        channel, times = np.array([some.first[rows], some.second[rows]]), bits(self.times[:, rows])
        pull, run = (some.weight * some.residual)[rows], some.row[rows] // (4 * EXCERPT_BLOCK)

        def together(run: Array) -> float:
            keys = times + mixed(run * self.size + channel, 0)
            hit = np.unique(keys.ravel(), return_inverse=True)[1]
            return float((np.bincount(hit, np.r_[pull, -pull]) ** 2).sum() + 1e-300)

        apart, shared = 2 * float(pull @ pull) + 1e-300, together(run)
        if shared < 1.05 * apart:
            return self.fit.sharing if len(some) > len(pull) else 1.0
        # Coarse times that are counted from a trigger are equal by chance, in far rows as well.
        return max(1 + (shared - together(np.resize(distinct(run), len(run)))) / apart, 1.0)

    def _events_are_scattered(self) -> bool:
        """Then neighbouring rows do not show the hits that pairs share."""
        events = self.excerpt.pairs.columns.get("event")
        if events is None or not self.problem.has_events:
            return False
        runs = 1 + np.count_nonzero(events[1:] != events[:-1])
        if np.count_nonzero(events[1:] < events[:-1]) < runs / 100:
            return False
        # Without repeats, the excerpt is of events that have one pair each.
        return bool(len(distinct(events)) < runs)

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
        solution = equations.solve(summed(sums.pulls), tol, Effort(_RELEASE_STEPS), is_rough=True)
        return solution.correction

    @cached_property
    def variances(self) -> Floats:
        """Σ w r² for each of a channel's pairs."""
        return np.asarray(self.fit.square / np.maximum(self.fit.signal - 1, 1))
