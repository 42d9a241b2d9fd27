"""Tilts of the offsets, which the events' slopes along the channels' own places would absorb."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.errors import NotDeterminableError
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Vector
from gpucal._solver.problem import Problem, reciprocal, sums_by
from gpucal._solver.smooth_modes import SmoothModes

# A column is the channels' own place if the slopes leave a tilt along it less than this share.
_LEAST_SHARE = 1e-6
# An event's slope counts if it is as precise as from two hits this share of the usual extent apart.
_LEAST_EXTENT = 0.1
_LEAST_EVENTS = 10
_REWEIGHTINGS = 12


class MeanSlopes(NamedTuple):
    """Over the well-measured events. With a row for each slope, and NaN where those are too few."""

    values: Floats
    errors: Floats


class Tilts:
    """Each group of channels has its own."""

    def __init__(self, problem: Problem, group: Array) -> None:
        self._backend, self._group, self.names = problem.backend, group, problem.slopes
        sums = problem.backend.slope_sums(np.zeros(problem.size), np.zeros(len(self.names)))
        places = self._centred(sums.places / problem.hits, np.ones(problem.size))
        extents = sums.extents.sum(axis=1)
        left = np.array([place @ np.asarray(problem.backend.product(place)) for place in places])
        # Which slopes leave a tilt free, and each channel's place along those.
        self.is_free = left <= _LEAST_SHARE * extents
        self._places = places[self.is_free]
        self._most_variance = problem.census.rows * reciprocal(extents) / _LEAST_EXTENT**2
        if self.is_free.any() and problem.smooth_modes is None:
            weight, backend = problem.before.weight, problem.backend
            problem.smooth_modes = SmoothModes(backend, weight, self._places, self.is_free)

    def _centred(self, places: Floats, weight: Floats) -> Floats:
        group, shares = self._group, weight * reciprocal(sums_by(self._group, weight))[self._group]
        means = [sums_by(group, shares * place)[group] for place in places]
        return np.asarray(places - np.reshape(means, places.shape))

    def fitted(self, values: Floats, weight: Floats) -> Floats:
        """The tilt that is nearest to these values of the channels, if a constant is free too."""
        if not len(self._places):
            return np.zeros(len(values))
        scale = reciprocal(np.abs(self._places).max(axis=1, keepdims=True))
        places, group = self._centred(self._places * scale, weight), self._group
        gram = np.array([[sums_by(group, weight * a * b) for a in places] for b in places]).T
        load = np.array([sums_by(group, weight * place * values) for place in places]).T
        slopes = np.linalg.pinv(gram, 1e-10, hermitian=True) @ load[..., None]
        return np.asarray((self._places * scale * slopes[group, :, 0].T).sum(axis=0))

    def of_majority(self, values: Floats, errors: Floats) -> Floats:
        """Likewise, but values that lie many errors off hardly count."""
        tilt, weight = np.zeros(len(values)), reciprocal(errors)
        for _ in range(_REWEIGHTINGS):
            tilt = self.fitted(values, weight)
            left = self._centred((values - tilt)[None], weight)[0]
            weight = reciprocal(np.hypot(left, errors))
        return tilt

    def mean_slopes(self, unknowns: Vector, group: Array | None = None) -> MeanSlopes:
        """With a column for each of these groups, or one for all."""
        sums = self._backend.slope_sums(unknowns, self._most_variance)
        group = np.zeros_like(self._group) if group is None else group
        events = sums_by(group, sums.events)
        events[events < _LEAST_EVENTS] = np.nan
        mean, square = (
            np.array([sums_by(group, row) for row in rows]) / events
            for rows in (sums.slopes, sums.squares)
        )
        return MeanSlopes(mean, np.sqrt(np.maximum(square - mean**2, 0) / (events - 1)))

    def towards(self, wanted: Floats, unknowns: Vector, pivots: Array) -> tuple[Floats, Floats]:
        """The tilt that gives the events these mean slopes, and its error at each channel.

        It is zero at each group's one pivot, or else on average.
        """
        if not self.is_free.any():
            raise NotDeterminableError(
                f"--mean-slopes has nothing to set: {', '.join(self.names)} differ between the "
                "hits of one channel, so the hits determine the offsets without it. Leave it out"
            )
        found, group = self.mean_slopes(unknowns, self._group), self._group
        if np.isnan(found.values).any():
            raise NotDeterminableError(
                f"--mean-slopes needs {_LEAST_EVENTS} events in each group of channels that "
                f"measure every slope ({', '.join(self.names)}), and so do not lie in a line"
            )
        places = self._centred(self._places, 1.0 * pivots)
        tilts = (found.values - wanted[:, None])[self.is_free][:, group] * places
        variances = (found.errors[self.is_free][:, group] * places) ** 2
        return tilts.sum(axis=0), np.sqrt(variances.sum(axis=0))
