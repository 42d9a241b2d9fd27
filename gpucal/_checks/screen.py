"""A χ² of each channel's and each block's mean residuals over some bins, from sums over all pairs.

It only says where a ``ScoreTest`` should look, so it need not be exact where pairs share hits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucal._backends.cells import Binning, Screening
from gpucal._base.types import Array, Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.sample import Sample
from gpucal._checks.significance import FALSE_LEADS, as_one_degree, critical_value
from gpucal._machines.vectors import Keys, Vector, summed, zeros_beside
from gpucal._solver.problem import reciprocal, sums_by

# A larger table stays where the pairs are.
_MOST_HOST_CELLS = 1 << 16
# A pass for a screen takes no more pairs, and a pooled table has no more cells.
_SCREENED_PAIRS, _MOST_POOLED_CELLS = 1 << 22, 1 << 14
# So many neighbouring bins are also taken together.
_MERGED_BINS = 8


class Table(NamedTuple):
    """Σ w and Σ w r with a vector for each bin, which has an entry for each node."""

    # Each channel's node.
    nodes: Array
    weights: Sequence[Vector] | Floats
    pulls: Sequence[Vector] | Floats
    # For each node, Σ w r² and the number of pairs.
    square: Floats
    pairs: Floats

    @classmethod
    def of_slices(cls, evidence: Evidence) -> Table:
        """From the fit's last pass."""
        fit = evidence.fit
        return cls(evidence.everyone, fit.sums.weights, fit.sums.pulls, fit.square, fit.signal)

    @classmethod
    def summed(cls, evidence: Evidence, binning: Binning, cap: float = math.inf) -> Table:
        backend, unknowns = evidence.problem.backend, evidence.fit.state.unknowns
        screening = Screening(cap, stride=evidence.problem.census.rows // _SCREENED_PAIRS + 1)
        weights, weight_squares, pulls, pull_squares = (
            _as_rows(flat, binning.shape)
            for flat in backend.cell_sums(unknowns, binning, screening)
        )
        weight, weight_square, pull_square = (
            np.asarray(_total(one)) for one in (weights, weight_squares, pull_squares)
        )
        inverse = weight * reciprocal(weight_square)
        return cls(binning.nodes, weights, pulls, pull_square * inverse, weight * inverse)

    @classmethod
    def of_sample(cls, evidence: Evidence, some: Sample, bins: Array, count: int) -> Table:
        """``bins`` has a row for each hit of a pair."""
        cells, pull = bins * evidence.size + some.ends, some.weight * some.residual
        weights, pulls = (
            np.add(
                *(sums_by(cells[hit], v * sign**hit, count * evidence.size) for hit in (0, 1))
            ).reshape(count, -1)
            for v, sign in ((some.weight, 1), (pull, -1))
        )
        pairs = some.by_channel(some.signal) if evidence.separation else some.counts
        return cls(evidence.everyone, weights, pulls, some.by_channel(pull * some.residual), pairs)

    def pooled(self, labels: Array) -> Table:
        """Over the nodes of each label, which goes by channel."""
        keys = np.zeros(len(self.square), np.intp)
        keys[self.nodes] = labels
        weights, pulls = (_by_key(rows, keys) for rows in (self.weights, self.pulls))
        square, pairs = (sums_by(keys, values) for values in (self.square, self.pairs))
        return Table(np.minimum(labels, keys.max()), weights, pulls, square, pairs)

    def resolutions(self) -> Iterator[Table]:
        yield self
        if len(self.weights) >= 3 * _MERGED_BINS:
            starts = np.arange(0, len(self.weights), _MERGED_BINS)
            weights, pulls = (np.add.reduceat(rows, starts) for rows in (self.weights, self.pulls))
            yield from self._replace(weights=weights, pulls=pulls).resolutions()

    def surprise(self, sharing: float, least: float) -> Floats:
        """Of each node, as a χ² of one degree of freedom; zero unless a bin may be so far off."""
        weight, pull = _total(self.weights), _total(self.pulls)
        between = _over_bins(_squared_pulls, self.weights, self.pulls)
        between = np.asarray(between - _squared_pulls(weight, pull))
        bins = len(self.weights)
        variance = (self.square - between) / np.maximum(self.pairs - bins, self.pairs / 2 + 1e-300)
        usual = self.square.sum() / (self.pairs.sum() + 1e-300)
        chi_square = between / (np.maximum(variance, usual) * sharing + 1e-300)
        surprise = np.zeros(len(between))
        # Most nodes are too low to need the dear part.
        freedom = np.minimum(bins, self.pairs) - 1
        rows = np.flatnonzero(chi_square > freedom + 2 * np.sqrt(bins))
        matters = between[rows] * bins > least**2 * np.asarray(weight)[rows]
        surprise[rows] = as_one_degree(chi_square[rows], freedom[rows]) * matters
        return surprise


def _squared_pulls(weight: Vector, pull: Vector) -> Vector:
    squares = pull / (weight + 1e-300)
    squares *= pull
    return squares


def leads(evidence: Evidence, table: Table) -> Array:
    """The channels whose residuals may differ between the bins, alone or in a block."""
    nodes, bins, tables = len(table.square), len(table.weights), [table]
    for labels in evidence.partitions[1:]:
        count = int(labels.max()) + 1
        if count < nodes and count * bins <= _MOST_POOLED_CELLS:
            # Blocks lie within larger ones, so those need not go back to the channels.
            tables.append(
                (tables[-1] if _lies_within(tables[-1].nodes, labels) else table).pooled(labels)
            )
    views = [view for one in tables for view in one.resolutions()]
    surprises = [view.surprise(evidence.sharing, evidence.least_effect) for view in views]
    chosen = np.zeros(evidence.size, bool)
    if any(one.max() > critical_value(len(views) * len(one), FALSE_LEADS) for one in surprises):
        # The others that moved with the clearest one may be less clear.
        for view, surprise in zip(views, surprises, strict=True):
            chosen |= (surprise > critical_value(1, FALSE_LEADS))[view.nodes]
    return chosen


def _lies_within(parts: Array, wholes: Array) -> bool:
    return not np.any((parts[1:] == parts[:-1]) & (wholes[1:] != wholes[:-1])) and bool(
        (parts[1:] >= parts[:-1]).all()
    )


def _as_rows(flat: Vector, shape: tuple[int, int]) -> Sequence[Vector] | Floats:
    if len(flat) <= _MOST_HOST_CELLS or shape[0] >= 3 * _MERGED_BINS:
        return np.asarray(flat).reshape(shape)
    return [flat[start : start + shape[1]] for start in range(0, len(flat), shape[1])]


def _total(rows: Sequence[Vector] | Floats) -> Vector:
    return _over_bins(lambda row: row, rows)


def _over_bins(function: Callable[..., Vector], *tables: Any) -> Vector:
    if isinstance(tables[0], np.ndarray):
        return function(*tables).sum(axis=0)
    return summed(map(function, *tables))


def _by_key(rows: Sequence[Vector] | Floats, keys: Array) -> Floats:
    """On the host, with a column for each key."""
    if isinstance(rows, np.ndarray):
        count = int(keys.max()) + 1
        cells = np.arange(len(rows))[:, None] * count + keys
        return sums_by(cells.ravel(), rows.ravel()).reshape(-1, count)
    by_key = Keys(rows[0], keys)
    count, flat = by_key.count, zeros_beside(rows[0], len(rows) * by_key.count)
    for number, row in enumerate(rows):
        flat[number * count : (number + 1) * count] = by_key.sums(row)
    return np.asarray(flat).reshape(-1, count)
