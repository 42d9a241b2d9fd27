"""What constants leave in pairs: each channel's remaining shift."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.hashing import random_signs
from gpucal._base.threads import dot
from gpucal._base.types import Array, Floats
from gpucal._checks.culprits.residuals import BLOCK, Residuals
from gpucal._checks.evidence import NEGLIGIBLE
from gpucal._checks.peak import fit_core
from gpucal._checks.shifts import Graph, against_majority
from gpucal._solver.problem import reciprocal

# A pair beyond this many widths is outside the peak.
PEAK = 3.0
# A few accidentals can agree by chance, so no event adds more than this to the χ² of a shift.
_MOST_FROM_AN_EVENT = 3.0
# A channel's variance is blended with that of all channels, as if from this many pairs.
_POOLED_PAIRS = 30
# Up to so many pairs, solves are cheap enough to follow a long chain to its end.
_FEW_PAIRS = 300_000
# One solve finds a shift of up to so many widths to within a width.
_FAR = 1000.0
_PROBES = 4


class Leftover:
    """A mean residual blames both ends of a pair, so the shifts are solved for, all at once."""

    def __init__(self, pairs: Residuals, size: int, core: float, tick: float) -> None:
        self.graph = graph = Graph(pairs.first, pairs.second, np.ones(size, bool))
        count, core = len(pairs.row), max(core, NEGLIGIBLE)
        self.pairs = graph.sums(np.ones(count))
        self._precision = 1e-3 if count < _FEW_PAIRS else 0.1

        shifts = np.zeros(size)
        for _ in range(3):
            # Five pairs may be all that tie a far board to the rest.
            values, share = pairs.value - graph.differences(shifts), max(1 - 5 / count, 0.99)
            step = graph.solve_robustly(values, np.ones(count), core, share)[0]
            shifts += step
            if np.abs(step).max() < _FAR * core:
                break
        left = pairs.value - graph.differences(shifts)
        # Shifts widen the peak that was given. Those of few pairs take up part of the noise.
        freedom = max(1 - np.count_nonzero(self.pairs) / count, 0.1)
        found = fit_core(np.abs(left[:: 1 + count // 200_000]), max(tick / 2, NEGLIGIBLE)).width
        self.core = min(found / math.sqrt(freedom), core)
        self._width = width = self._widths(left)
        for _ in range(2):
            self._weight = (self.core / width / (1 + (left / (PEAK * width)) ** 2)) ** 2
            shifts += graph.solve(left, self._weight)
            left = pairs.value - graph.differences(shifts)
        # The residuals that remain once the shifts are taken out too.
        self.left, self._held = left, graph.sums(self._weight)
        self._in_peak = np.abs(left) < PEAK * width

        self._event = pairs.row // int(np.clip(count // 1000, 1, BLOCK))
        self.bunch = self._bunch()
        if self.bunch < 1.1:
            self._event = pairs.row
        self._noise, self.own_errors = self._scatter()
        # Accidentals tie nothing together, so only pairs in the peak make a group with one zero.
        ties = pairs.first[self._in_peak], pairs.second[self._in_peak]
        self._group = numbered_groups(link_labels(size, *ties))
        self.known = graph.sums(self._in_peak) > 0
        self.shifts = np.where(self.known, self._relative(shifts), np.nan)

    def _relative(self, shifts: Floats) -> Floats:
        return against_majority(shifts, self._group, self.known, 3 * self.own_errors)

    def _bunch(self) -> float:
        """The factor by which hits that stand in several pairs raise the variance of a sum."""
        some = slice(100_000)
        pull = self._weight[some] * self.left[some]
        ends = np.r_[self.graph.first[some], self.graph.second[some]]
        keys = ends + len(self.pairs) * np.tile(self._event[some], 2)
        cells = np.bincount(np.unique(keys, return_inverse=True)[1], np.r_[pull, -pull])
        return max(dot(cells, cells) / (2 * dot(pull, pull) + 1e-300), 1.0)

    def _scatter(self) -> tuple[Floats, Floats]:
        """The size of each pair's noise, and each shift's error if its partners were known."""
        # Pairs on the flanks of the peak hold a channel less firmly than their weights say.
        distance = (self.left / (PEAK * self._width)) ** 2
        firmness = np.average((1 - 3 * distance) / (1 + distance), weights=self._weight)
        noise = np.maximum(np.abs(self.left), self._width / 2) / max(firmness, 0.3)
        squares = self.graph.sums((self._weight * noise) ** 2)
        freedom = self._held * np.maximum(1 - reciprocal(self.pairs), 0.1)
        usual, own = squares.sum() / freedom.sum(), self.pairs / (self.pairs + _POOLED_PAIRS)
        variance = np.maximum(own * squares * reciprocal(freedom) + (1 - own) * usual, usual)
        return noise, np.sqrt(self.bunch * variance / np.maximum(self._held, 1e-12))

    def _widths(self, left: Floats) -> Floats:
        """Each pair's, by the wider of its channels. A mean of logarithms spares outliers."""
        size = self.graph.sums(np.log(np.abs(left) + self.core / 4)) * reciprocal(self.pairs)
        size -= np.quantile(size[self.pairs > 0], 0.25)
        factor = np.exp(size * (size > np.maximum(0.2, 3 / np.sqrt(self.pairs + 1e-9))))
        wider = np.maximum(factor.take(self.graph.first), factor.take(self.graph.second))
        return np.asarray(self.core * wider)

    @cached_property
    def errors(self) -> Floats:
        """To a channel's own comes what reaches it from others, in solves with random signs."""
        graph, inverse, others = self.graph, reciprocal(self._held), np.zeros(len(self.pairs))
        for seed in range(1, 1 + _PROBES):
            noise = self._noise * random_signs(self._event, seed)
            probe = self._relative(graph.solve(noise, self._weight))
            others += (probe - graph.sums(self._weight * noise, -1) * inverse) ** 2 / _PROBES
        # So few solves would make some channels' errors too small by chance.
        usual = np.median(others[self.known]) if self.known.any() else 0
        return np.asarray(np.sqrt(self.own_errors**2 + np.maximum(others, usual)))

    def are_witnessed(self, sets: Sequence[Array], fitted_on: Array, bar: float) -> Array:
        """Whether enough events tie each set of rows to others, and stand behind its constants."""
        label = np.zeros(len(self.pairs), np.int64)
        for number, rows in enumerate(sets, 1):
            label[rows] = number
        first, second = label[self.graph.first], label[self.graph.second]
        across = np.flatnonzero((first != second) & self._in_peak)
        keys = np.r_[first[across], second[across]] + (len(sets) + 1) * np.tile(
            self._event[across], 2
        )
        events = np.bincount(np.unique(keys) % (len(sets) + 1), minlength=len(sets) + 1)
        earlier = np.bincount(label, np.where(fitted_on > 0, fitted_on, np.inf), len(events))
        return np.asarray(_MOST_FROM_AN_EVENT * np.minimum(events, earlier / self.bunch) > bar**2)[
            1:
        ]

    def against_partners(self, trusted: Array) -> tuple[Floats, Floats]:
        """Each shift less those of its trusted partners, and the error of that.

        Along a chain, errors add up from link to link and hide one channel's move. These do not.
        """
        graph = self.graph
        weight = self._weight * (trusted[graph.first] & trusted[graph.second])
        held = graph.sums(weight)
        shifts = graph.sums(weight * graph.differences(np.nan_to_num(self.shifts)), -1)
        return shifts * reciprocal(held), self.own_errors * np.sqrt(
            (self._held + 1e-12) / (held + 1e-12)
        )

    def above_partners(self, values: Floats) -> Array:
        """The channels whose value no partner exceeds."""
        first, second, highest = self.graph.first, self.graph.second, values > 0
        difference = self.graph.differences(values)
        highest[first[difference < 0]] = highest[second[difference > 0]] = False
        return highest
