"""The pair graph as the solver sees it: its groups, its counts and a sample of it."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Backend
from gpucal._backends.graph import numbered_groups
from gpucal._backends.model import Design, link_keys
from gpucal._base.errors import InputError
from gpucal._base.sorting import distinct
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Keys, Vector
from gpucal._solver.balance import balancing_factors
from gpucal._solver.smooth_modes import SmoothModes

# A channel with fewer hits is thin.
THIN_HITS = 10
_SAMPLE_PAIRS = 1 << 17
_SLICES = 10
# Random signs on fewer events than this say too little about their scatter.
_LEAST_EVENTS = 30


@dataclass
class Effort:
    """The iterations that are allowed, and the largest step of each one so far."""

    limit: int
    progress: Progress = no_progress
    history: list[float] = field(default_factory=list)

    @property
    def left(self) -> int:
        return self.limit - len(self.history)

    def spend(self, step: float) -> None:
        self.history.append(step)
        self.progress("solving", len(self.history), None)


class Connectivity(NamedTuple):
    """Proof that no weak link can hide an error between the channels that are ``linked``."""

    # The least eigenvalue of their normalised Laplacian.
    gap: float
    linked: Array


class Problem:
    """One back end's pairs, with the facts about them that every solve needs."""

    def __init__(self, backend: Backend, balance: bool = False, by_hits: bool = False) -> None:
        """With ``by_hits``, the pairs of an event count only as much as its hits."""
        self.backend, self.channels = backend, backend.outline.channels
        self.size = len(self.channels)
        # Whether the rows are hits, and the columns that their events have slopes along.
        self.has_whole_events = backend.outline.origin.has_whole_events
        self.slopes = backend.outline.origin.slopes or ()
        if balance and self.has_whole_events:
            raise InputError("--balance weighs the links of pairs, and --events makes none")
        # The number of events, if they are too few to show their own scatter.
        self.scarce_events = _scarce_events(backend.outline)
        self.has_events = "event" in backend.outline.columns and not self.scarce_events
        # What every fit of these pairs starts from.
        self.design = Design(
            factors=balancing_factors(backend) if balance else None,
            event_rows=int(bool(self.scarce_events)),
        )
        backend.configure(self.design)
        if by_hits and self.has_events:
            self._weigh_by_hits()
        self.has_events |= self.has_whole_events
        self.census = backend.census()
        self.group = numbered_groups(backend.labels())
        self.groups = int(self.group.max()) + 1
        self.before = backend.totals()
        weight = np.asarray(self.before.weight)
        self.counts = backend.counts() if self.census.lightest else _whole(weight)
        self.mean_weight = float(weight.sum()) / (2 * self.census.pairs)
        # What solves have shown: for the back end's present weights, and for any.
        self.connectivity: Connectivity | None = None
        self.steps_to_factorise = np.inf if self.has_whole_events else None
        self.smooth_modes: SmoothModes | None = None

    def _weigh_by_hits(self) -> None:
        backend, design = self.backend, self.design._replace(by_hits=True)
        backend.configure(design)
        if self.shares_hits:
            self.design = design
        backend.configure(self.design)

    @cached_property
    def shares_hits(self) -> bool:
        """Whether the column of events puts any hit in several pairs."""
        return not self.has_whole_events and self.hits.sum() < 2 * self.backend.census().pairs

    @cached_property
    def hits(self) -> Floats:
        """In how many events each channel is."""
        return self.backend.hits() if self.has_events else self.counts.astype(np.float64)

    @property
    def rows(self) -> Array:
        """Each channel's pairs, or its hits if events are whole."""
        return _whole(self.hits) if self.has_whole_events else self.counts

    @property
    def own_share(self) -> float:
        """A hit's typical share of the variance of its residual."""
        return self.census.pairs / self.census.rows if self.has_whole_events else 0.5

    def hits_where_few(self) -> Floats:
        """The same, wherever they are fewer than ``THIN_HITS``. This spares counting the rest."""
        if "hits" in vars(self) or not self.has_events or self.has_whole_events:
            return self.hits
        return self.backend.hits(most=THIN_HITS)

    @property
    def fitted(self) -> int:
        """Degrees of freedom that the offsets take from the residuals."""
        return self.size - self.groups

    @property
    def is_factorable(self) -> bool:
        return self.steps_to_factorise not in (None, np.inf)

    @cached_property
    def cuts(self) -> list[int]:
        """The rows at which the last pass is cut into slices: at tenths, and between inputs."""
        pairs, starts = self.census.rows, self.backend.outline.origin.input_starts
        tenths = pairs * np.arange(_SLICES + 1) // _SLICES
        nearest = np.array(starts)[np.abs(np.subtract.outer(tenths, starts)).argmin(axis=1)]
        cuts = np.where(np.abs(nearest - tenths) <= pairs / (2 * _SLICES), nearest, tenths)
        return sorted({int(cut) for cut in cuts[1:-1] if 0 < cut < pairs})

    def follow(self, unknowns: Vector, design: Design | None = None) -> None:
        """From now on, samples lack the slopes that the events have at these unknowns: of this
        design, or of the back end's."""
        if self.slopes:
            if design:
                self.backend.configure(design)
            self.backend.followed = unknowns
            for name in "sample", "repeated_links":
                vars(self).pop(name, None)

    @cached_property
    def sample(self) -> PackedPairs:
        """A random sample on the host, or all pairs if they are few."""
        return self.backend.sample(np.full(self.size, _SAMPLE_PAIRS / self.census.pairs))

    @cached_property
    def repeated_links(self) -> PackedPairs:
        """The sample's pairs whose link it holds more than once."""
        keys = link_keys(self.sample.first, self.sample.second)
        ordered = np.sort(keys)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        return self.sample.select(np.isin(keys, repeated))

    def keys(self, labels: Array, count: int = 0) -> Keys:
        return Keys(self.before.weight, labels, count)

    def main_part(self, labels: Array, group: Array | None = None) -> Array:
        """Which channels lie in the largest labelled part of their group."""
        if not labels.any():
            return np.ones(self.size, bool)
        group = self.group if group is None else group
        rank = np.bincount(labels)[labels] * self.size - labels
        best = np.zeros(self.groups, np.int64)
        np.maximum.at(best, group, rank)
        return np.asarray(rank == best[group])

    def held_by(self, backend: Backend) -> Problem:
        """For solves alone, on a sample of the pairs."""
        sample = copy(self)
        sample.backend, sample.steps_to_factorise = backend, np.inf
        return sample


def _whole(counts: Floats) -> Array:
    return np.maximum(np.rint(counts), 1).astype(np.int64)


def _scarce_events(outline: PackedPairs) -> int:
    if "event" not in outline.columns or "event" not in outline.origin.excerpt:
        return 0
    events = outline.origin.excerpt["event"]
    if len(distinct(events[:: len(events) // 1000 + 1])) >= _LEAST_EVENTS:  # as a rule
        return 0
    count = len(distinct(events))
    return count if count < _LEAST_EVENTS else 0


def sums_by(labels: Array, values: Array, size: int = 0) -> Floats:
    """For each label from zero, the sum of its values."""
    return np.asarray(np.bincount(labels, values, size), np.float64)


def reciprocal(values: Vector) -> Vector:
    """1 / values, and zero where they are not positive."""
    return (values > 0) / np.maximum(values, 1e-300)
