"""What constants leave in pairs: each channel's remaining shift, and the channels too wide."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.hashing import lots, random_signs
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE
from gpucal._checks.peak import fit_core
from gpucal._checks.shifts import Graph, against_majority
from gpucal._solver.problem import reciprocal

_MOST_PAIRS = 3_000_000
# Neighbouring rows may be one event, so they are kept or left out together.
_BLOCK = 32
_PROBES = 4
# A pair beyond this many widths is outside the peak.
_PEAK = 3.0
# A few accidentals can agree by chance, so no pair adds more than this to the χ² of a shift.
_MOST_FROM_A_PAIR = 3.0
# A channel's variance is blended with that of all channels, as if from this many pairs.
_POOLED_PAIRS = 30
# The width of a channel's residuals over the usual one, to be noisy.
_WIDE = 1.7


class Residuals(NamedTuple):
    """Pairs by the rows of their channels, and by their own rows in the input."""

    first: Array
    second: Array
    value: Floats
    row: Array

    def select(self, chosen: Array | slice) -> Residuals:
        return Residuals(*(column[chosen] for column in self))

    def of(self, channels: Array) -> Floats:
        """Of the pairs with one hit in these channels, signed so that late is positive."""
        first, second = np.isin(self.first, channels), np.isin(self.second, channels)
        return np.concatenate([self.value[first & ~second], -self.value[second & ~first]])


class ResidualSample:
    """A bounded random sample of a stream."""

    def __init__(self) -> None:
        self._parts: list[Residuals] = []
        self._seen, self._chance = 0, 1.0

    def add(self, first: Array, second: Array, values: Floats) -> None:
        rows = self._seen + np.arange(len(values))
        self._seen += len(values)
        self._chance = min(_MOST_PAIRS / self._seen, 1.0)
        self._parts.append(self._thinned(Residuals(first, second, values, rows)))
        if sum(len(part.row) for part in self._parts) > 1.5 * _MOST_PAIRS:
            self._parts = [*map(self._thinned, self._parts)]

    def _thinned(self, part: Residuals) -> Residuals:
        return part if self._chance == 1 else part.select(lots(part.row // _BLOCK) < self._chance)

    def finish(self) -> Residuals:
        parts, self._parts = map(self._thinned, self._parts), []
        return Residuals(*map(np.concatenate, zip(*parts, strict=True)))


class Leftover:
    """A mean residual blames both ends of a pair, so the shifts are solved for, all at once."""

    def __init__(self, pairs: Residuals, size: int, core: float, tick: float) -> None:
        self._graph = graph = Graph(pairs.first, pairs.second, np.ones(size, bool))
        self._block = pairs.row // int(np.clip(len(pairs.row) // 1000, 1, _BLOCK))
        self._narrowest = max(tick / 2, NEGLIGIBLE)
        self.pairs = graph.sums(np.ones(len(pairs.row)))

        shifts, _ = graph.solve_robustly(pairs.value, np.ones(len(pairs.row)), max(core, NEGLIGIBLE))
        left = pairs.value - graph.differences(shifts)
        # Shifts widen the peak that was given. Those of few pairs also take up part of the noise.
        freedom = max(1 - np.count_nonzero(self.pairs) / len(left), 0.1)
        self.core = fit_core(np.abs(left[:: 1 + len(left) // 200_000]), self._narrowest).width
        self.core = max(min(self.core / math.sqrt(freedom), core), NEGLIGIBLE)
        for _ in range(2):
            self._weight = 1 / (1 + (left / (_PEAK * self.core)) ** 2) ** 2
            shifts = graph.solve(pairs.value, self._weight, shifts, precision=0.03)
            left = pairs.value - graph.differences(shifts)
        self._left, self._held = left, graph.sums(self._weight)

        in_peak = np.abs(left) < _PEAK * self.core
        self._bunch, self._own, self._events = self._scatter(in_peak)
        self.known = self._events > 0
        # Accidentals tie nothing together, so only pairs in the peak make a group with one zero.
        self._group = numbered_groups(link_labels(size, pairs.first[in_peak], pairs.second[in_peak]))
        self.known &= np.bincount(self._group)[self._group] > 1
        self.shifts = np.where(self.known, self._relative(shifts), np.nan)

    def _relative(self, shifts: Floats) -> Floats:
        return against_majority(shifts, self._group, self.known, 3 * np.sqrt(self._own))

    def _scatter(self, in_peak: Array) -> tuple[float, Floats, Floats]:
        """How much shared hits raise variances; each shift's own variance; independent pairs."""
        graph, pull, size = self._graph, self._weight * self._left, len(self.pairs)
        some = slice(100_000)
        keys = np.r_[graph.first[some], graph.second[some]] + size * np.tile(self._block[some], 2)
        cells = np.bincount(np.unique(keys, return_inverse=True)[1], np.r_[pull[some], -pull[some]])
        bunch = max(float(cells @ cells) / (2 * float(pull[some] @ pull[some]) + 1e-300), 1.0)

        # Pairs on the flanks of the peak hold a channel less firmly than their weights say.
        distance = (self._left / (_PEAK * self.core)) ** 2
        firmness = float(self._weight @ ((1 - 3 * distance) / (1 + distance)) / self._weight.sum())
        self._noise = np.maximum(np.abs(self._left), self.core / 2) / max(firmness, 0.3)
        squares = graph.sums((self._weight * self._noise) ** 2)
        usual = squares.sum() / np.maximum(self._held - 1, 0.1 * self._held).sum()
        squares = (squares + _POOLED_PAIRS * usual) / (np.maximum(self._held - 1, 0) + _POOLED_PAIRS)
        own = bunch * np.maximum(squares, usual) / np.maximum(self._held, 1e-9)
        return bunch, own, graph.sums(in_peak) / bunch

    @cached_property
    def errors(self) -> Floats:
        """To a channel's own comes what reaches it from others, in solves with random signs."""
        graph, inverse, others = self._graph, reciprocal(self._held), np.zeros(len(self.pairs))
        for seed in range(1, 1 + _PROBES):
            noise = self._noise * random_signs(self._block, seed)
            probe = graph.solve(noise, self._weight, precision=0.01 if self._is_small else 0.1)
            others += (self._relative(probe) - graph.sums(self._weight * noise, -1) * inverse) ** 2
        others /= _PROBES
        # So few solves would make some channels' errors too small by chance.
        others = np.maximum(others, others[self.known].mean() if self.known.any() else 0)
        return np.asarray(np.sqrt(self._own + others))

    @property
    def _is_small(self) -> bool:
        return len(self._left) < 500_000

    def believable(self, errors: Floats, fitted_on: Array) -> Floats:
        """Raised where shift or constant rests on so few pairs that they could be accidentals."""
        earlier = np.where(fitted_on > 0, fitted_on / self._bunch, np.inf)
        most = np.sqrt(_MOST_FROM_A_PAIR * np.minimum(self._events, earlier) + 1e-9)
        return np.asarray(np.maximum(errors, np.abs(self.shifts) / most))

    def too_wide(self, bar: float) -> Floats:
        """For each channel with significantly wide residuals, their width over the usual one."""
        graph = self._graph
        # Capped, so that the share of pairs far out counts and not how far they are.
        score = np.minimum((self._left / self.core) ** 2, _PEAK**2)
        mean = graph.sums(score) * reciprocal(self.pairs)
        # A detector may have kinds of channel, so the usual one is among the wider.
        usual = float(np.quantile(mean[self.pairs > 0], 0.75, method="lower"))
        least = usual + (_WIDE**2 - 1) * 0.8 * (1 - usual / _PEAK**2)
        noise = math.sqrt(self._bunch * max(usual * (_PEAK**2 - usual), 1.0))

        def stands_out(total: Array, count: Array) -> Array:
            is_sure = total - usual * count > bar * noise * np.sqrt(count)
            return np.asarray(is_sure & (total > least * count))

        if not (wide := stands_out(mean * self.pairs, self.pairs)).any():
            return np.zeros(len(mean))
        # A partner of a wide channel is cleared if it is narrow without the pairs of a wider one.
        rank, ends = mean * wide, np.array([graph.first, graph.second])
        own = (rank[ends] >= rank[ends[::-1]]) & wide[ends]
        total = np.bincount(ends[own], np.array([score, score])[own], len(mean))
        wide &= stands_out(total, np.bincount(ends[own], minlength=len(mean)))

        squares = graph.sums(self._left**2) * reciprocal(self.pairs)
        typical = max(float(np.median(squares[self.pairs > 0])), self.core**2)
        return np.where(wide, np.maximum(np.sqrt(squares / typical), _WIDE), 0.0)
