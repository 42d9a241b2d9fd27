"""What a fit returns: numbers, for the checks to judge."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.base import Sums
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import summed
from gpucal._solver.linear import Equations, Obstacle
from gpucal._solver.objective import State
from gpucal._solver.problem import Problem


class Separation(NamedTuple):
    """How a robust fit told signal from background."""

    mixture: Mixture
    # For each channel, the pairs that count as signal.
    signal: Floats
    # A label for each channel. No significant peak ties channels of different labels together.
    parts: Array

    @property
    def width(self) -> float:
        """The standard deviation of the core of a typical pair."""
        return self.mixture.width


@dataclass(frozen=True)
class Fit:
    """The back end's weights and design match it."""

    problem: Problem
    design: Design
    state: State
    # With the final weights and priors.
    equations: Equations
    # Of the final residuals, in the slices of ``problem.cuts``.
    sums: Sums
    # The estimated distance from the limit, and why more iterations would not lessen it.
    remaining: float
    obstacle: Obstacle | None = None
    separation: Separation | None = None

    @cached_property
    def unknowns(self) -> Floats:
        return np.asarray(self.state.unknowns)

    @property
    def offsets(self) -> Floats:
        return self.unknowns[: self.problem.size]

    @property
    def sharing(self) -> float:
        """The factor by which pairs tell less than independent ones would, if it was measured."""
        return self.state.sharing.factor

    @cached_property
    def weight(self) -> Floats:
        """Σ w of each channel."""
        return np.asarray(summed(self.sums.weights))

    @cached_property
    def square(self) -> Floats:
        """Σ w r² of each channel."""
        return np.asarray(self.sums.square)

    @cached_property
    def signal(self) -> Floats:
        """The pairs of each channel that the fit believes."""
        return self.separation.signal if self.separation else self.problem.counts.astype(float)

    @cached_property
    def leverage(self) -> Floats:
        """The share of each channel's mean residual that its offset takes up."""
        if self.state.prior is None:
            return np.ones(self.problem.size)
        return np.asarray(self.equations.inverse[: self.problem.size] * self.weight)

    @cached_property
    def freedom(self) -> float:
        """What the constants take from the residuals, in pairs."""
        return self.state.freedom(self.problem) * self.sharing

    @cached_property
    def variance(self) -> float:
        """Of a residual of unit weight, allowing for what the offsets took up."""
        pairs = float(self.signal.sum()) / 2
        return float(self.square.sum()) / 2 / max(pairs - self.freedom, pairs / 10, 1)
