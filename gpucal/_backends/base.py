"""The interface between the solver and whatever holds the pairs.

J, x and r are as in ``model.py``. W holds the pairs' weights: the given ones at first, and those
of the last ``weigh`` afterwards. Nothing that a back end returns grows with the number of pairs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpucal._backends.iteration import HostIteration, Iteration, System
from gpucal._backends.model import Design, Links, Mixture
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs


class Census(NamedTuple):
    pairs: int
    # The smallest given weight, if there are weights.
    lightest: float | None


class Sums(NamedTuple):
    """Sums over each channel's pairs, with a row for each slice of the pairs."""

    weight: Floats  # Σ w
    pull: Floats  # Σ w r, with r signed so that a late channel has a positive one
    square: Floats  # Σ w r²
    misfit: float  # Σ r² over all pairs, unweighted


class Totals(NamedTuple):
    """The part of ``Sums`` that a solve starts from: at x = 0, and over all pairs."""

    weight: Floats
    pull: Floats
    misfit: float


class Weighed(NamedTuple):
    """Sums over each channel's pairs under a ``Mixture``.

    For a pair of variance V and given weight g, let p be its probability of being signal, and
    u₁ and u₂ the sums over the signal's parts of probability / TAIL_VARIANCES to the power of
    1 and 2. Its weight is w = g u₁ unit / V. The fit leaves its residual the freedom
    n = max(p − u₁ (blur₁ + blur₂) / V, 0). The channel's own hit has the share f of V.
    """

    weight: Floats  # Σ w
    pull: Floats  # Σ w r, signed as in ``Sums``
    curvature: Floats  # Σ g (u₁ − (u₂ − u₁²) r² / V) unit / V
    cost: Floats  # Σ g · −ln(likelihood)
    signal: Floats  # Σ p
    stray: Floats  # Σ probability of background
    expected_stray: Floats  # the same, before the times are known
    scatter: Floats  # Σ f u₁ r² / V
    freedom: Floats  # Σ f n
    leverage: Floats  # Σ f² n


class Load(IntEnum):
    """What ``project`` sums for each unknown."""

    PRODUCT = 0  # JᵀW J·vector
    RESIDUAL = 1  # JᵀW r at x = vector
    NOISE = 2  # Jᵀ√W; the vector gives only the length
    DIAGONAL = 3  # Σ w · (each entry of J)²; likewise
    SQUARE = 4  # Σ w r² · (each entry of J)², at x = vector


class Backend(ABC):
    """Primitives over resident pairs. Arguments and results are host arrays.

    A vector that is only as long as the offsets leaves the terms out. Rows count over all pairs,
    also where each of several back ends holds a share.
    """

    name: str
    # For people: the device, threads or workers in use.
    device: str
    # All about the pairs but their rows. Its empty columns show which columns are held.
    outline: PackedPairs

    @abstractmethod
    def census(self) -> Census: ...

    @abstractmethod
    def configure(self, design: Design) -> None:
        """Set what is fitted. W stays as it is, unless the design's ``factors`` change."""

    @abstractmethod
    def counts(self, parts: Array | None = None) -> Array:
        """Pairs per channel; with a label for each channel, only those that join two labels."""

    @abstractmethod
    def labels(self) -> Array:
        """The lowest channel row that each channel is linked to by any path of pairs."""

    @abstractmethod
    def links(self, most: int | None = None) -> Links | None:
        """The distinct channel pairs with their summed W, or None if they are more than most."""

    @abstractmethod
    def sample(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        """The pairs whose row's lot is below the ``chance`` of either channel, in their order.

        ``parts`` is as in ``counts``. The sample has every column that is held but ``event``,
        and ``row``. Its ``weight``, if any, is the given one times the design's factors.
        """

    @abstractmethod
    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        """Sum the residuals, in slices of the rows that are cut before each of ``cuts``."""

    @abstractmethod
    def weigh(self, unknowns: Floats, mixture: Mixture) -> Weighed:
        """Set W from the residuals."""

    @abstractmethod
    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        """With a seed, each event's pairs get one random sign; for ``NOISE``, each pair does."""

    @abstractmethod
    def scatter(self, unknowns: Floats) -> Floats:
        """For each channel, the sum over events of its squared pull in the event."""

    def product(self, vector: Floats) -> Floats:
        return self.project(Load.PRODUCT, vector)

    def totals(self) -> Totals:
        """Before any term is configured."""
        sums = self.sweep(np.zeros(len(self.outline.channels)))
        return Totals(sums.weight[0], sums.pull[0], sums.misfit)

    def thinned(self, pairs: int, *, with_columns: bool = False) -> Backend | None:
        """About this many of the pairs, held in the same way, where passes over all are dear."""
        return None

    def begin(self, system: System, residual: Floats) -> Iteration:
        return HostIteration(self.product, system, residual)

    def close(self) -> None:  # noqa: B027 (most back ends hold only memory)
        """Release what garbage collection would not."""
