"""The pair graph as the solver sees it: its groups, and what could hide an error in it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from gpucal._backends.base import Backend
from gpucal._backends.graph import numbered_groups
from gpucal._backends.iteration import System, group_totals
from gpucal._backends.model import Design
from gpucal._base.threads import alongside
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._data.pairs import PackedPairs
from gpucal._solver.balance import balancing_factors

# The sample that the spectral gap is probed on, and the chance that the probe misses a bottleneck.
_SAMPLE_PAIRS_PER_CHANNEL = 12
_PROBE_MISS = 1e-3
_MOST_PROBE_STEPS = 40
_SMALLEST_TRUSTED_GAP = 0.1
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


class Problem:
    """One back end's pairs, with the facts about them that every solve needs."""

    def __init__(self, backend: Backend, balance: bool = False) -> None:
        self.backend, self.channels = backend, backend.outline.channels
        self.size = len(self.channels)
        # What every fit of these pairs starts from.
        self.design = Design(factors=balancing_factors(backend) if balance else None)
        # The number of events, if they are too few to show their own scatter.
        self.scarce_events = _scarce_events(backend.outline)
        if self.scarce_events:
            self.design = self.design._replace(event_rows=1)
        backend.configure(self.design)
        self.census = backend.census()
        self.group = numbered_groups(backend.labels())
        self.groups = int(self.group.max()) + 1
        self.full_exposure = 0.5 / (self.census.lightest or 1.0)
        self.gap: float | None = None
        self.exposure = np.full(self.size, self.full_exposure)
        probe = self._prepare_probe()
        self.before = alongside(backend.totals, probe)[0] if probe else backend.totals()
        weighted = self.census.lightest is not None
        self.counts = backend.counts() if weighted else self.before.weight.astype(np.int64)
        self.mean_weight = float(self.before.weight.sum()) / (2 * self.census.pairs)
        # What an attempt at a factorisation has shown.
        self.factorable: bool | None = None
        self.chainlike = False

    @property
    def fitted(self) -> int:
        """Degrees of freedom that the offsets take from the residuals."""
        return self.size - self.groups

    @cached_property
    def cuts(self) -> list[int]:
        """The rows at which the last pass is cut into slices: at tenths, and between inputs."""
        pairs, starts = self.census.pairs, self.backend.outline.origin.input_starts
        tenths = pairs * np.arange(_SLICES + 1) // _SLICES
        nearest = np.array(starts)[np.abs(np.subtract.outer(tenths, starts)).argmin(axis=1)]
        cuts = np.where(np.abs(nearest - tenths) <= pairs / (2 * _SLICES), nearest, tenths)
        return sorted({int(cut) for cut in cuts[1:-1] if 0 < cut < pairs})

    @cached_property
    def sample(self) -> PackedPairs:
        """A random sample on the host, or all pairs if they are few."""
        return self.backend.sample(np.full(self.size, _SAMPLE_PAIRS / self.census.pairs))

    def main_part(self, labels: Array, group: Array | None = None) -> Array:
        """Which channels lie in the largest labelled part of their group."""
        if not labels.any():
            return np.ones(self.size, bool)
        group = self.group if group is None else group
        rank = np.bincount(labels)[labels] * self.size - labels
        best = np.zeros(self.groups, np.int64)
        np.maximum.at(best, group, rank)
        return np.asarray(rank == best[group])

    def thinned(self, pairs: int, design: Design) -> Problem | None:
        """For solves alone: about so many pairs with their weights, if they are well linked."""
        backend = None if self.gap is None else self.backend.thinned(pairs, with_columns=True)
        if backend is None:
            return None
        backend.configure(design._replace(factors=None, replaces_s12=False))
        thin = copy(self)
        thin.backend, thin.exposure, thin.factorable = backend, np.zeros(self.size), False
        return thin

    def probe_again(self) -> None:
        """For weights that have changed."""
        self.gap, self.exposure[:] = None, self.full_exposure
        if probe := self._prepare_probe():
            probe()

    def _prepare_probe(self) -> Callable[[], None] | None:
        """The job that sets ``gap`` and lowers ``exposure``, where that is worth it.

        Two large halves joined by one pair can be far apart while every channel's mean residual
        is tiny. So a solve must go on until all residual left, pushed through the lightest pair,
        moves nothing by more than the tolerance. Channels that even a thin sample of the pairs
        links tightly have no such bottleneck, and are spared that.
        """
        sample = self.backend.thinned(_SAMPLE_PAIRS_PER_CHANNEL * self.size)
        return None if sample is None else partial(self._probe, sample)

    def _probe(self, sample: Backend) -> None:
        linked = self.main_part(sample.labels())
        gap = _spectral_gap(sample, self.group, linked)
        if gap >= _SMALLEST_TRUSTED_GAP:
            self.gap = gap
            self.exposure[linked] = 0


def _scarce_events(outline: PackedPairs) -> int:
    if "event" not in outline.columns or "event" not in outline.origin.excerpt:
        return 0
    events = len(np.unique(outline.origin.excerpt["event"]))
    return events if events < _LEAST_EVENTS else 0


def sums_by(labels: Array, values: Array, size: int = 0) -> Floats:
    """For each label from zero, the sum of its values."""
    return np.asarray(np.bincount(labels, values, size), np.float64)


def reciprocal(values: Array) -> Floats:
    """1 / values, and zero where that is not defined."""
    return np.asarray(np.divide(1, values, out=np.zeros(len(values)), where=values > 0))


def _spectral_gap(sample: Backend, group: Array, linked: Array) -> float:
    """The smallest Ritz value of conjugate gradients from a random start, or zero if they stall.

    A random start has about 1/size of its energy in any one mode, and a slow mode keeps that.
    """
    size = len(group)
    degree = sample.totals().weight * linked
    gauge = linked / np.bincount(group, linked)[group]
    system = System(reciprocal(degree), np.zeros(size), group, gauge, np.zeros(size))
    residual = np.sqrt(degree) * np.random.default_rng(0).standard_normal(size)
    residual -= gauge * group_totals(system, residual)
    iteration = sample.begin(system, residual)
    energy = first_energy = float((residual**2 * system.inverse).sum())
    momentum = carried = 0.0
    diagonal: list[float] = []
    beside: list[float] = []
    while energy > _PROBE_MISS**2 / size * first_energy:
        if len(diagonal) == _MOST_PROBE_STEPS:
            return 0.0
        norms = iteration.step(None, momentum, energy)
        stiffness, momentum = norms.curvature / energy, norms.energy / energy
        diagonal.append(stiffness + carried)
        beside.append(stiffness * momentum**0.5)
        carried, energy = stiffness * momentum, norms.energy
    if not diagonal:
        return 0.0
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[:-1], -1))[0])
