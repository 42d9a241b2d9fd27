"""Channels whose residuals are wider than the others', once all shifts are taken out."""

from __future__ import annotations

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.culprits.leftover import PEAK, Leftover
from gpucal._solver.problem import reciprocal

# What a channel adds to the mean of its capped squared pulls, to be wide: about 1.7 widths.
_WIDE = 1.5


def too_wide(left: Leftover, bar: float) -> Floats:
    """For each channel with significantly wide residuals, their width over the usual one."""
    size, ratio = np.abs(left.left) / left.core, np.zeros(len(left.pairs))
    # Accidentals hide a wider peak among all pairs, and the near pairs do not show a hot channel.
    for used in size < 2 * PEAK, np.ones(len(size), bool):
        if (wide := _wider_than_usual(left, np.minimum(size, PEAK) ** 2, used, bar)).any():
            squares = left.graph.sums(used * size**2) * reciprocal(left.graph.sums(used))
            usual = max(float(np.median(squares[left.pairs > 0])), 1.0)
            ratio = np.maximum(ratio, wide * np.sqrt(np.maximum(squares / usual, 1)))
    return ratio


def _wider_than_usual(left: Leftover, score: Floats, used: Array, bar: float) -> Array:
    """The score is capped, so that the share of pairs far out counts, and not how far they are."""
    graph, count = left.graph, left.graph.sums(used)
    if not count.any():
        return count > 0
    mean = graph.sums(score * used) * reciprocal(count)
    # A detector may have kinds of channel, so the usual one is among the wider.
    usual = max(float(np.quantile(mean[count > 0], 0.75, method="lower")), 0.5)
    least = usual + _WIDE * (1 - usual / PEAK**2)
    # The χ² is that of a gamma distribution with the scores' mean and variance.
    shape = usual**2 / max(float(score[used].var()), 2 * usual**2) / left.bunch

    def stands_out(mean: Floats, count: Array) -> Array:
        ratio = np.maximum(mean / usual, 1)
        is_sure = 2 * shape * count * (ratio - 1 - np.log(ratio)) > bar**2
        return np.asarray(is_sure & (mean > least))

    if not (wide := stands_out(mean, count)).any():
        return wide
    # A partner of a wide channel is cleared if it is narrow without the pairs of a wider one.
    rank, rows = mean * wide, np.flatnonzero((wide[graph.first] | wide[graph.second]) & used)
    ends = np.array([graph.first[rows], graph.second[rows]])
    own = rank[ends] >= rank[ends[::-1]]
    alone = np.bincount(ends[own], minlength=len(mean))
    total = np.bincount(ends[own], np.array([score[rows]] * 2)[own], len(mean))
    return np.asarray(wide & stands_out(total / np.maximum(alone, 1), alone))
