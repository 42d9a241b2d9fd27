"""A fitted timeline as a list of changes, and as constants that hold piece by piece."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._solver.changes.search import Series
from gpucal._solver.changes.segments import Segments
from gpucal._solver.changes.timeline import Timeline
from gpucal._solver.problem import reciprocal
from gpucal._solver.uncertainty import Deviation, pooled_ratios

# An atom is unsure if it lies on the other side of a step with more than this probability.
_UNSURE = 0.01
# A drift is cut into pieces that each span this many of its errors, but into no more than so many.
_ERRORS_A_PIECE, _MOST_PIECES = 3.0, 100
# Next to a drift, a step of fewer errors than this is only a bend.
_CLEAR_STEP = 4.0


class Change(NamedTuple):
    node: int
    kind: Literal["step", "drift"]
    # The first atom after a step; or the first and the last of a drift.
    first: int
    last: int
    shift: float
    error: float


class Course(NamedTuple):
    """Tables as in ``Timeline``, whose values stay the same until a piece ``begins``."""

    timeline: Timeline
    begins: Array
    values: Floats
    variances: Floats
    unsure: Array
    changes: list[Change]


def course_of(
    timeline: Timeline, unknowns: Floats, series: Series, prices: Floats, samples: list[Deviation]
) -> Course:
    """``prices`` are those of a step in each cell. The samples, if any, correct the errors."""
    time, weight, values = timeline.atoms.time, series.weight, timeline.table(unknowns)
    segments = Segments(timeline.cuts, weight, time)
    # The error of a row's mean is part of its channels' static errors.
    variances = np.maximum(segments.variances() - reciprocal(weight.sum(axis=1))[:, None], 0)
    factors = np.ones(len(values))
    if samples and len(values):
        expected = (weight * variances).sum(axis=1) * reciprocal(weight.sum(axis=1))
        factors = pooled_ratios([sample.rows for sample in samples], expected)
    variances *= factors[:, None]
    lines = _Lines(segments, *segments.lines(weight * values))
    changes: list[Change] = []
    pieces, doubt = timeline.cuts.begins.copy(), np.zeros((2, *values.shape))
    for row, node in enumerate(timeline.changing.tolist()):
        spans = list(pairwise([*np.flatnonzero(timeline.cuts.begins[row]).tolist(), len(time)]))
        for change in lines.changes(row, node, spans, time):
            changes.append(change._replace(error=change.error * math.sqrt(factors[row])))
            if change.kind == "drift":
                _cut_drift(pieces[row], time, changes[-1])
        for (start, cut), (_, stop) in pairwise(spans):
            cells = slice(start, stop)
            left, right = (lines.at(segments.number[row, a], time[cells]) for a in (start, cut))
            chance = _chance_of_other_side(
                (right - left)
                * (series.load[row, cells] - weight[row, cells] * (left + right) / 2),
                prices[row, cells] / 2,
                cut - start,
            )
            # Where two drifts meet, it hardly matters which of them an atom belongs to.
            matters = (right - left) ** 2 > _CLEAR_STEP**2 * variances[row, cells]
            doubt[:, row, cells] += chance * np.array([matters, (right - left) ** 2])
    unsure = doubt[0] > _UNSURE
    pieces[:, 1:] |= unsure[:, 1:] != unsure[:, :-1]
    values, variances = _by_piece(pieces, values, variances + doubt[1])
    return Course(timeline, pieces, values, variances, unsure, changes)


class _Lines(NamedTuple):
    segments: Segments
    levels: Floats
    slopes: Floats

    def at(self, number: int, time: Floats) -> Floats:
        return np.asarray(self.levels[number] + self.slopes[number] * self._lever(number, time))

    def _lever(self, number: int, time: Floats) -> Floats:
        return np.asarray(time - self.segments.middle[number])

    def _variance_at(self, number: int, time: Floats) -> float:
        sloping = self.segments.slope_variance[number] * self._lever(number, time) ** 2
        return float(self.segments.level_variance[number] + sloping)

    def changes(
        self, row: int, node: int, spans: list[tuple[int, int]], time: Floats
    ) -> Iterator[Change]:
        for start, stop in spans:
            number = self.segments.number[row, start]
            if start:
                between = (time[start - 1] + time[start]) / 2
                shift = float(self.at(number, between) - self.at(number - 1, between))
                error = math.sqrt(sum(self._variance_at(n, between) for n in (number - 1, number)))
                if (
                    abs(shift) > _CLEAR_STEP * error
                    or not self.slopes[number - 1 : number + 1].any()
                ):
                    yield Change(node, "step", start, start, shift, error)
            if self.slopes[number]:
                length = float(time[stop - 1] - time[start])
                error = length * math.sqrt(self.segments.slope_variance[number])
                yield Change(node, "drift", start, stop - 1, length * self.slopes[number], error)


def _cut_drift(begins: Array, time: Floats, drift: Change) -> None:
    # The error of a drift's middle is that of its whole shift over √12.
    count = min(abs(drift.shift) / (_ERRORS_A_PIECE * drift.error / math.sqrt(12)), _MOST_PIECES)
    time = time[drift.first : drift.last + 1]
    piece = ((time - time[0]) / np.ptp(time) * (math.ceil(count) - 1e-9)).astype(int)
    begins[drift.first + 1 : drift.last + 1] |= np.diff(piece) > 0


def _chance_of_other_side(later: Floats, price: Floats, cut: int) -> Floats:
    """``later`` is each atom's ln(likelihood) for lying after the step, and not before it."""
    score = np.cumsum(later[::-1])[::-1] - price
    score[0] = -np.inf
    chance = np.exp(score - score.max())
    is_after = np.cumsum(chance) / chance.sum()
    return np.concatenate([is_after[:cut], np.maximum(1 - is_after[cut:], 0)])


def _by_piece(begins: Array, values: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each piece gets its mean value, and a variance that covers the values around that."""
    number, count = np.cumsum(begins) - 1, np.count_nonzero(begins)

    def means(table: Floats) -> Floats:
        found = np.bincount(number, table.ravel(), count) / np.bincount(number, minlength=count)
        return np.asarray(found[number].reshape(begins.shape))

    held = means(values)
    return held, means(variances + (values - held) ** 2)
