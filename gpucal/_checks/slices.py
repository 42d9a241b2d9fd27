"""How each channel's offset differs between slices of the rows, from a sample of the pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.hashing import random_signs
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE, Evidence, Sample
from gpucal._checks.shifts import Graph, against_majority
from gpucal._solver.problem import reciprocal

_PROBES = 4


class Change(NamedTuple):
    """For each channel, its most significant difference between some slices and the rest."""

    chi_square: Floats
    size: Floats
    # On the side that has fewer, roughly.
    pairs: Floats
    # Those slices: from the first up to, but not including, the second.
    start: Array
    stop: Array


class Slices:
    """A node is one channel in one slice. Only the ``free`` channels may move."""

    def __init__(self, evidence: Evidence, some: Sample, free: Array) -> None:
        self._evidence, self._some = evidence, some
        problem, size = evidence.problem, evidence.size
        self._shape = len(problem.cuts) + 1, size
        base = size * np.searchsorted(problem.cuts, some.row, side="right")
        self._graph = Graph(base + some.first, base + some.second, np.tile(free, self._shape[0]))
        # Neighbouring rows may be one event, so a node's pairs in a block of them count as one.
        self._block = some.row // int(np.clip(problem.census.pairs // 1000, 1, 128))
        nodes = len(self._graph.free)
        keys = np.r_[self._graph.first, self._graph.second] + nodes * np.tile(self._block, 2)
        keys, self._cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
        self._node_of_cell = keys % nodes
        self._single = (1 - some.cross_talk) / counts[self._cell].reshape(2, -1).max(axis=0)
        self._width = np.full(len(some), evidence.core)
        if evidence.separation:
            own = np.sqrt(evidence.separation.mixture.pair_variances(some.pairs))
            self._width = np.maximum(self._width, own)

    def seen(self) -> Change:
        """In each channel's own residuals, in widths. This blames partners too, but is sure."""
        pull = self._single * (self._some.residual / self._width).clip(-3, 3)
        weight = self._graph.sums(self._single)
        mean = self._graph.sums(pull, -1) * reciprocal(weight)
        cells = np.bincount(self._cell, np.r_[pull, -pull])
        cells -= mean[self._node_of_cell] * np.bincount(self._cell, np.tile(self._single, 2))
        scatter = np.bincount(self._node_of_cell, cells**2, len(weight)).reshape(self._shape)
        weight = weight.reshape(self._shape)
        variance = scatter.sum(axis=0) * reciprocal(np.maximum(weight - 1, 0).sum(axis=0))
        variance = _at_least_usual(variance, variance > 0) + 1e-3
        return _largest_change(weight, mean.reshape(self._shape), variance)

    def solved(self) -> Change:
        """Against the majority of channels. Errors come from solving again with random signs."""
        evidence, some, graph = self._evidence, self._some, self._graph
        single, width = self._single, self._width
        shifts, weight = graph.solve_robustly(some.residual, some.given * single, width)

        left = some.residual - graph.differences(shifts)
        in_peak = np.abs(left) < 2.5 * width
        pairs, held = graph.sums(single * in_peak), graph.sums(weight)
        is_solid = graph.free & (
            pairs >= np.maximum(3, evidence.signal_share * graph.sums(single) / 2)
        )
        # Each linked part of a slice has its own zero, unless channels that stand still fix it.
        ties = in_peak & (is_solid | ~graph.free)[[graph.first, graph.second]].all(axis=0)
        group = numbered_groups(link_labels(len(held), graph.first[ties], graph.second[ties]))
        floats = is_solid & (np.bincount(group, ~graph.free) == 0)[group]
        tolerance = 4 * evidence.core / np.sqrt(held + 1e-9)
        held = (held * is_solid).reshape(self._shape)

        def relative(values: Floats) -> Floats:
            return against_majority(values, group, floats, tolerance).reshape(self._shape)

        # A robust fit may be off in all slices alike, which must not decide the majority.
        lasting = (held * relative(shifts)).sum(axis=0) * reciprocal(held.sum(axis=0))
        shifts = shifts - np.tile(lasting, self._shape[0])

        # The shifts have taken up the residuals of thin links, so none counts as very small.
        noise, scatter = np.maximum(np.abs(left), 0.8 * width), np.zeros(self._shape)
        for seed in range(1, 1 + _PROBES):
            probe = graph.solve(noise * random_signs(self._block, seed), weight, precision=0.01)
            scatter += held * relative(probe) ** 2 / _PROBES
        counts = np.count_nonzero(held, axis=0)
        variance = scatter.sum(axis=0) / np.maximum(counts, 1)
        variance = _at_least_usual(variance, counts > 0)
        # A slice in which a weak link lies on the way counts for less.
        held *= np.minimum(1, 1.5 * variance / (scatter + 1e-300))
        return _largest_change(held, relative(shifts), variance + NEGLIGIBLE**2)


def _at_least_usual(variance: Floats, known: Array) -> Floats:
    return np.maximum(variance, np.median(variance[known]) if known.any() else 0.0)


def _largest_change(weight: Floats, shifts: Floats, variance: Floats) -> Change:
    """Every range of slices is tried. The arguments have a row for each slice."""
    total = weight.sum(axis=0) + 1e-300
    pull = weight * (shifts - (weight * shifts).sum(axis=0) / total)
    best = Change(*np.zeros((3, len(total))), *np.zeros((2, len(total)), int))
    for start in range(len(weight)):
        part, excess = np.zeros((2, len(total)))
        for stop in range(start + 1, len(weight) + 1):
            part, excess = part + weight[stop - 1], excess + pull[stop - 1]
            information = part * (1 - part / total) + 1e-9 * total
            chi_square = excess**2 / information / variance
            rows = np.flatnonzero(chi_square > best.chi_square)
            best.chi_square[rows] = chi_square[rows]
            best.size[rows] = np.abs(excess[rows]) / information[rows]
            best.pairs[rows] = np.minimum(part, total - part)[rows]
            best.start[rows], best.stop[rows] = start, stop
    return best
