"""The score test for a term of some channels: would they fit better if shifted in some bins?

The bins may be slices of the run, ranges of charge or the values of a column. Every channel, block
and unit is tried with every range of bins. The best is then fitted, since a mean residual would
blame the partners too; its pairs are set aside, and the search goes on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Bias, worst_first
from gpucal._checks.sample import Sample
from gpucal._checks.scan import LEAST_HITS, Loss, Nodes, Scan
from gpucal._checks.shifts import Graph, LeastSquares, against_majority
from gpucal._checks.significance import (
    FALSE_ALARMS,
    FALSE_COMPANY,
    FALSE_LEADS,
    critical_value,
    stood_still,
)
from gpucal._solver.problem import reciprocal, sums_by

# In widths. No residual counts as larger.
CAP = 3.0
_MOST_ROUNDS, _MOST_FAILURES = 10, 3
_PROBES = 6


class Shift(NamedTuple):
    """Channels, worst first, whose hits are off in the bins from ``start`` up to ``stop``."""

    rows: Array
    size: float
    start: int
    stop: int


def rows_of(shifts: list[Shift]) -> Array:
    """All their channels, each once."""
    rows = np.concatenate([shift.rows for shift in sorted(shifts, key=lambda one: -one.size)])
    return np.asarray(rows[np.sort(np.unique(rows, return_index=True)[1])])


def with_minorities(rows: Array, group: Array) -> Array:
    """Where most of a group is named, the rest only agree with each other, and are no better."""
    is_rest = (2 * np.bincount(group[rows], minlength=group.max() + 1) > np.bincount(group))[group]
    is_rest[rows] = False
    return np.concatenate([rows, np.flatnonzero(is_rest)])


class ScoreTest:
    """``bins`` has a row for each hit of a pair, and −1 where it is unknown.

    Only the ``chosen`` channels are tried, and the pairs of ``blamed`` ones are left out.
    """

    def __init__(
        self,
        evidence: Evidence,
        some: Sample,
        bins: Array,
        chosen: Array,
        blamed: Array | None = None,
    ) -> None:
        blamed = np.zeros(evidence.size, bool) if blamed is None else blamed
        self._evidence, self._some, core = evidence, some, evidence.core
        self._used = some.without(blamed) & (bins >= 0).all(axis=0) & (some.cross_talk < 0.5)
        self._bins, self._count = np.maximum(bins, 0), int(bins.max(initial=0)) + 1
        self._event = evidence.events(some)
        # Of the shifts that were significant, but too small to be named.
        self.bias = Bias(np.zeros(evidence.size))
        self._levels = [
            Nodes(one, some, self._event, chosen & ~blamed) for one in evidence.partitions
        ]
        self._width = np.full(len(some), core)
        if evidence.separation:
            own = np.sqrt(evidence.separation.mixture.pair_variances(some.pairs))
            self._width = np.maximum(self._width, own)
        weight, reach = some.given * (core / self._width) ** 2, CAP * self._width
        near = weight * some.signal / (1 + (some.residual / (2 * reach)) ** 2) ** 4
        least, kept = evidence.least_effect, near.sum() / (weight.sum() + 1e-300)
        capped = weight * some.residual.clip(-reach, reach)
        # The first sees small shifts best. The second sees those that carry pairs out of the peak.
        self._losses = (
            Loss(near * some.residual, kept * weight, 1.5 * least, ignores_background=True),
            Loss(capped, weight, least * evidence.signal_share, ignores_background=False),
        )

    def shifts(self, concerns: Callable[[Shift], Array] | None = None) -> list[Shift]:
        """``concerns`` says which of its channels' pairs a shift explains, if not all."""
        found: list[Shift] = []
        failures = 0
        while self._used.any() and failures < _MOST_FAILURES:
            if not (best := self._best(FALSE_COMPANY if found else FALSE_ALARMS)):
                break
            scan, chi_square = best
            column = int(chi_square.argmax())
            start, stop = scan.best_range(column)
            sizes = np.zeros(scan.nodes.count)
            if len(found) < _MOST_ROUNDS:
                sizes = self._fitted(scan.nodes, start, stop)
            if not sizes.any() and (scan.loss.ignores_background or len(found) >= _MOST_ROUNDS):
                # Without a fit that tells them apart, the partners share the blame.
                clear = scan.open[chi_square > max(chi_square[column] / 2, 1)]
                means = np.abs(scan.means(start, stop)[0])
                sizes[clear] = np.maximum(means[clear], scan.loss.least)
            sizes = self._of_members(scan, sizes, start, stop)
            if not sizes.any():
                scan.nodes.is_tried[scan.open[column]], failures = False, failures + 1
                continue
            found.append(Shift(worst_first(sizes > 0, sizes), float(sizes.max()), start, stop))
            explained = ~self._some.without(sizes > 0) & (concerns(found[-1]) if concerns else True)
            failures += not (explained & self._used).any()
            self._used &= ~explained
        return found

    def _scans(self, nodes: Nodes) -> Iterator[Scan]:
        for loss in self._losses * bool(nodes.is_tried.any()):
            yield Scan(nodes, loss, self._bins, self._count, self._used)

    def _best(self, chance: float) -> tuple[Scan, Floats] | None:
        """Of the smallest nodes that show anything, with each one's χ² over the critical one."""
        for nodes in self._levels:
            ranges = self._count * (1 + math.log2(self._count))
            bar = critical_value(len(self._levels) * nodes.count * ranges, chance)
            tried = [(scan, scan.chi_squares() / bar) for scan in self._scans(nodes)]
            if clear := [one for one in tried if one[1].max() > 1]:
                return max(clear, key=lambda one: one[1].max())
        return None

    def _of_members(self, scan: Scan, sizes: Floats, start: int, stop: int) -> Floats:
        """A channel shares in the shift of most of its block, unless it clearly stood still."""
        sizes, channels = sizes[scan.nodes.labels], self._levels[0]
        if not sizes.any():
            return sizes
        if scan.nodes is channels:
            own, variances = scan.means(start, stop)
        else:
            each = Scan(channels, scan.loss, self._bins, self._count, self._used)
            own, variances = each.means(start, stop)
            sizes *= ~stood_still(own, scan.means(start, stop)[0][scan.nodes.labels], variances)
        for labels in (one.labels for one in self._levels if one.count < scan.nodes.count):
            moved = sums_by(labels, sizes > 0)
            share = (sizes > 0) * reciprocal(moved)[labels]
            size, common = (sums_by(labels, share * values)[labels] for values in (sizes, own))
            follows = (2 * moved > np.bincount(labels))[labels] & (own * common > 0)
            follows &= ~stood_still(own, common, variances)
            sizes = np.where(follows & (sizes == 0), size, sizes)
        return sizes

    def _fitted(self, nodes: Nodes, start: int, stop: int) -> Floats:
        """By how much each node's hits in these bins are off against the majority, if clearly.

        A node has one unknown for those hits, and one for its others.
        """
        evidence, some = self._evidence, self._some
        ends = 2 * nodes.of_hits + ((self._bins >= start) & (self._bins < stop))
        rows = np.flatnonzero(self._used & (ends[0] != ends[1]))
        if not len(rows):
            return np.zeros(nodes.count)
        graph = Graph(ends[0, rows], ends[1, rows], nodes.is_open.repeat(2))
        residual, width = some.residual[rows], self._width[rows]
        share = nodes.share[:, rows].min(axis=0)
        # The fit starts wide enough for a shift that only a few pairs show.
        reach = 1 - LEAST_HITS / 2 / max(len(rows), 300)
        values, weight = graph.solve_robustly(residual, some.given[rows] * share, width, reach)
        left = residual - graph.differences(values)
        in_peak = np.abs(left) < 2.5 * width
        hits = graph.sums(share * in_peak)
        expected = evidence.signal_share * graph.sums(share)
        is_solid = graph.free & (2 * hits >= np.maximum(LEAST_HITS, expected))
        known = is_solid.reshape(-1, 2).all(axis=1)

        # Each linked part has its own zero, unless nodes that stand still fix it.
        ties = in_peak & (is_solid | ~graph.free)[[graph.first, graph.second]].all(axis=0)
        part = numbered_groups(link_labels(len(hits), graph.first[ties], graph.second[ties]))
        part = np.where(np.bincount(part, ~graph.free)[part] > 0, 0, part + 1).astype(np.int64)
        both, group = np.unique(part[0::2] * (len(part) + 1) + part[1::2], return_inverse=True)
        floats = known & (both[group] > 0)

        # The unknowns have taken up the residuals of thin links, so none counts as very small.
        noise, inverse = np.maximum(np.abs(left), width), reciprocal(graph.sums(weight))
        own = (graph.sums(weight**2 * noise**2 / share) * inverse**2).reshape(-1, 2).sum(axis=1)

        def relative(values: Floats) -> Floats:
            return against_majority(values[1::2] - values[0::2], group, floats, 4 * np.sqrt(own))

        # What reaches a node from the others shows in solves with random signs.
        equations, others = LeastSquares(graph, weight), np.zeros(nodes.count)
        for seed in range(1, 1 + _PROBES):
            probe = noise * random_signs(rows if self._event is None else self._event[rows], seed)
            direct = graph.sums(weight * probe, -1) * inverse
            others += (relative(equations.fit(probe, 0.01)) - direct[1::2] + direct[0::2]) ** 2
        # So few solves may come out too small by half.
        others = np.maximum(others, np.median(others[known]) if known.any() else 0) * 2 / _PROBES

        sizes = np.abs(relative(values)) * known
        chi_square = sizes**2 / (own + others + NEGLIGIBLE**2)
        least = 2 * evidence.least_effect  # the constant lies between the two parts
        is_clear = (chi_square > critical_value(nodes.count, FALSE_LEADS)) & (sizes > least)
        is_clear &= hits.reshape(-1, 2).min(axis=1) >= LEAST_HITS
        if not is_clear.any():
            return np.zeros(nodes.count)
        # Once some shift is certain, less evidence will do for others.
        sizes *= chi_square > critical_value(min(nodes.count, 100), FALSE_COMPANY)
        is_named = is_clear | (sizes > max(np.median(sizes[is_clear]) / 2, least))
        self.bias = Bias(np.maximum(self.bias.sizes, (sizes / 2 * ~is_named)[nodes.labels]))
        return np.asarray(sizes * is_named)
