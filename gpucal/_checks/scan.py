"""The scores of every shift that ``ScoreTest`` tries: of each node, in each range of bins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import NEGLIGIBLE
from gpucal._checks.sample import Sample
from gpucal._solver.problem import reciprocal, sums_by

# On either side of a shift. Fewer may be accidentals that agree by chance.
LEAST_HITS = 6


class Loss(NamedTuple):
    """Each pair's pull and weight, in ns and in typical pairs."""

    pull: Floats
    weight: Floats
    # A smaller shift of the mean cannot stand for the least effect.
    least: float
    ignores_background: bool


class Nodes:
    """Channels, or blocks of them. Each event counts once in a node."""

    def __init__(self, labels: Array, some: Sample, event: Array | None, chosen: Array) -> None:
        self.labels, self.count = labels, int(labels.max()) + 1
        self.of_hits = labels[some.ends]
        self.is_open = sums_by(labels, chosen) > 0
        # A node whose shift a fit has not borne out is tried no more.
        self.is_tried = self.is_open.copy()
        self.share = np.ones(self.of_hits.shape)
        self._cluster, self._node_of_cluster = None, self.of_hits.ravel()
        if event is not None:
            keys = (event * self.count + self.of_hits).ravel()
            keys, self._cluster, hits = np.unique(keys, return_inverse=True, return_counts=True)
            self._node_of_cluster = keys % self.count
            self.share = 1 / hits[self._cluster].reshape(2, -1)

    def squares(self, values: Floats) -> Floats:
        """For each node, the sum over events of the square of its hits' summed values."""
        values = values.ravel() if self._cluster is None else sums_by(self._cluster, values.ravel())
        return sums_by(self._node_of_cluster, values**2, self.count)


class Scan:
    """Each open node's sums over the bins."""

    def __init__(self, nodes: Nodes, loss: Loss, bins: Array, count: int, used: Array) -> None:
        self.nodes, self.loss, self.open = nodes, loss, np.flatnonzero(nodes.is_tried)
        # A pair within one node and bin says nothing of a shift.
        used = used & ((nodes.of_hits[0] != nodes.of_hits[1]) | (bins[0] != bins[1]))
        share, columns = nodes.share * used, len(self.open) + 1
        weight, pull = share * loss.weight, share * np.array([loss.pull, -loss.pull])
        # What all channels share in a bin is none's own.
        common = sums_by(bins.ravel(), pull.ravel()) * reciprocal(
            sums_by(bins.ravel(), weight.ravel())
        )
        pull -= weight * common[bins]
        cells = (bins + 1) * columns + (nodes.is_tried * np.cumsum(nodes.is_tried))[nodes.of_hits]
        self._weight, self._pull = (
            sums_by(cells.ravel(), values.ravel(), (count + 1) * columns)
            .reshape(-1, columns)[:, 1:]
            .cumsum(axis=0)
            for values in (weight, pull)
        )
        total = self._weight[-1] + 1e-300
        self._pull -= self._weight * (self._pull[-1] / total)
        self._scatter = nodes.squares(pull)[self.open] / total
        self._events = total**2 / (nodes.squares(weight)[self.open] + 1e-300)
        self._usual = np.median(self._scatter[seen]) if (seen := self._events > 1).any() else 0.0

    def contrast(
        self, start: Array | int, stop: Array | int, columns: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """The score of a shift in a range of bins, and its information once the offset is free."""
        weight, pull = self._weight[:, columns], self._pull[:, columns]
        part, total = weight[stop] - weight[start], weight[-1] + 1e-300
        return pull[stop] - pull[start], part * (1 - part / total) + 1e-9 * total

    def variance(self, gain: Floats) -> Floats:
        """For unit weight, once a shift has taken up so much."""
        own = (self._scatter * self._events - gain) / np.maximum(self._events - 1, 1)
        return np.asarray(np.maximum(own, self._usual) + NEGLIGIBLE**2)

    def chi_squares(self) -> Floats:
        """Of each open node's best range, among lengths that grow by halves."""
        count, gain = len(self._weight) - 1, np.zeros(len(self.open))
        for length in np.unique(
            np.geomspace(1, max(count - 1, 1), 2 * count.bit_length()).round().astype(int)
        ):
            starts = np.arange(count - length + 1)
            gain = np.maximum(gain, self._gain(starts, starts + length).max(axis=0))
        gain = np.maximum(gain, self._gain_of_a_trend())
        return np.asarray(gain / self.variance(gain) * (self._events >= 2 * LEAST_HITS))

    def _gain_of_a_trend(self) -> Floats:
        """A steady rise across the bins is clearer than any one range shows."""
        weight, total = np.diff(self._weight, axis=0), self._weight[-1] + 1e-300
        # Each bin's mean rank among the node's hits, from −1 to 1.
        rank = (self._weight[1:] + self._weight[:-1]) / total - 1
        score, information = (
            (rank * np.diff(self._pull, axis=0)).sum(axis=0),
            (weight * rank**2).sum(axis=0),
        )
        return np.asarray(
            score**2
            / (information + 1e-9 * total)
            * (np.abs(score) > self.loss.least * information)
        )

    def best_range(self, column: int) -> tuple[int, int]:
        starts, stops = np.triu_indices(len(self._weight), 1)
        best = int(self._gain(starts, stops, slice(column, column + 1)).argmax())
        return int(starts[best]), int(stops[best])

    def _gain(self, starts: Array, stops: Array, columns: slice = slice(None)) -> Floats:
        score, information = self.contrast(starts, stops, columns)
        return np.asarray(score**2 / information * (np.abs(score) > self.loss.least * information))

    def means(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """For every node, the shift of its mean in these bins, and the variance of that."""
        score, information = self.contrast(start, stop)
        shifts, variances = np.zeros(self.nodes.count), np.full(self.nodes.count, np.inf)
        shifts[self.open] = score / information
        variances[self.open] = self.variance(score**2 / information) / (information + 1e-30)
        return shifts, variances
