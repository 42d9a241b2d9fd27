"""What a fit returns: numbers, for the checks to judge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Sums
from gpucal._backends.model import Design, Mixture
from gpucal._base.types import Array, Floats
from gpucal._solver.changes.search import Noise
from gpucal._solver.linear import LinearSolver, Obstacle
from gpucal._solver.problem import Problem
from gpucal._solver.rounds import Point


class Separation(NamedTuple):
    """How a robust fit told signal from background."""

    mixture: Mixture
    # For each channel, the pairs that count as signal, and the share of its weight that holds
    # it in place: pairs on the flank of the peak hold less firmly than their weights say.
    signal: Floats
    firmness: Floats
    # A label for each channel. No significant peak ties channels of different labels together.
    parts: Array
    # The standard deviation of the core of a typical pair.
    width: float


@dataclass(frozen=True)
class Fit:
    """The back end's weights and design match it."""

    problem: Problem
    design: Design
    point: Point
    # Solves with the final weights and priors.
    solver: LinearSolver
    # Of the final residuals, in the slices of ``problem.cuts``.
    sums: Sums
    # The estimated distance from the limit, and why more iterations would not lessen it.
    remaining: float
    obstacle: Obstacle | None = None
    separation: Separation | None = None
    # The factor by which pairs tell less than independent ones would, where that was measured.
    sharing: float = 1.0
    # What the search for changes took the noise to be.
    noise: Noise | None = None

    @property
    def unknowns(self) -> Floats:
        return self.point.unknowns

    @property
    def offsets(self) -> Floats:
        return self.unknowns[: self.problem.size]

    @cached_property
    def weight(self) -> Floats:
        """Σ w of each channel."""
        return np.asarray(self.sums.weight.sum(axis=0))

    @cached_property
    def signal(self) -> Floats:
        """The pairs of each channel that the fit believes."""
        return self.separation.signal if self.separation else self.problem.counts.astype(float)

    @cached_property
    def freedom(self) -> float:
        return self.point.freedom(self.problem, self.weight) * self.sharing

    @cached_property
    def variance(self) -> float:
        """Of a residual of unit weight, allowing for what the offsets took up."""
        pairs = float(self.signal.sum()) / 2
        return float(self.sums.square.sum()) / 2 / max(pairs - self.freedom, pairs / 10, 1)
