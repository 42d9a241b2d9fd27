"""The interface between the solver and whatever holds the pairs.

J, x and r are as in ``model.py``. W holds the pairs' weights: the given ones at first, and those
of the last ``evaluate`` afterwards. Nothing that a back end returns grows with the number of pairs.
Where the rows are the hits of whole events, r is what each event's own fit leaves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpucal._backends.cells import Binning, CellSums, Screening
from gpucal._backends.iteration import HostIteration, Iteration, System
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Curve, Design, Links
from gpucal._backends.slopes import SlopeSums
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._machines.vectors import Vector


class Census(NamedTuple):
    # Whole events count as many pairs as they have hits beyond their own unknowns.
    pairs: int
    # The smallest given weight, if there are weights.
    lightest: float | None
    # Pairs or hits; and the events, if those are held whole.
    rows: int
    events: int = 0


class Sums(NamedTuple):
    """Sums over each channel's pairs. The first two have a vector for each slice of the pairs."""

    weights: Sequence[Vector]  # Σ w
    pulls: Sequence[Vector]  # Σ w r, with r signed so that a late channel has a positive one
    square: Vector  # Σ w r²
    misfit: float  # Σ r² over all pairs, unweighted


class Totals(NamedTuple):
    """The part of ``Sums`` that a solve starts from: at x = 0, and over all pairs."""

    weight: Vector
    pull: Vector
    misfit: float


class Residuals(NamedTuple):
    pull: Vector  # JᵀW r
    square: float  # Σ w r²


class Histograms(NamedTuple):
    """Sums over the pairs in the bins of ``mixture.py``, with the symbols of ``Evaluation``."""

    # By |r| / √V: Σ g, Σ g p, Σ g p r² / V and Σ g n.
    pairs: Floats
    signal: Floats
    squares: Floats
    freedom: Floats
    # By |t1 − t2| / width, Σ g: of all pairs, of those in the sidebands of a peak half as wide,
    # and of the background in the sidebands. The widest tail counts as background there, or it
    # would keep whatever background it has once taken.
    differences: Floats
    outer: Floats
    sideband: Floats
    # By the predicted |t1 − t2| / width: Σ g times the prior probability of background.
    centres: Floats
    # By each hit's bin of charge, as in ``Evaluation``.
    charge_scatter: Floats
    charge_freedom: Floats


class Evaluation(NamedTuple):
    """Sums over each channel's pairs under a ``Mixture``.

    For a pair of variance V and given weight g, let p be its probability of being signal, and
    u₁ and u₂ the sums over the signal's parts of probability / TAIL_VARIANCES to the power of
    1 and 2. Its weight is w = g u₁ unit / V. The fit leaves its residual the freedom
    n = max(p − u₁ (the variances of its offsets) / V, 0). A channel's hit has the share f of V.
    """

    weight: Vector  # Σ w
    pull: Vector  # JᵀW r, for all unknowns
    curvature: Vector  # Σ c, with c = g (u₁ − (u₂ − u₁²) r² / V) unit / V
    signal: Vector  # Σ g p
    stray: Vector  # Σ g times the probability of background
    expected_stray: Vector  # the same, before the times are known
    scatter: Vector  # Σ g f u₁ r² / V
    freedom: Vector  # Σ g f n
    cost: float  # Σ g · ``Explanation.cost`` over all pairs
    histograms: Histograms


class Load(IntEnum):
    """What ``project`` sums for each unknown."""

    PRODUCT = 0  # JᵀW J·vector
    RESIDUAL = 1  # JᵀW r at x = vector
    NOISE = 2  # Jᵀ√W; the vector gives only the length
    DIAGONAL = 3  # Σ w · (each entry of J)²; likewise


class Backend(ABC):
    """Primitives over resident pairs. A ``Vector`` is where they are, and all else on the host.

    A vector that is only as long as the offsets leaves the terms out. Rows count over all pairs,
    also where each of several back ends holds a share.
    """

    name: str
    # For people: the device, threads or workers in use.
    device: str
    # All about the pairs but their rows. Its empty columns show which columns are held.
    outline: PackedPairs
    # Samples of whole events lack the slopes that those have at these unknowns, and under W.
    followed: Vector | None = None

    @abstractmethod
    def census(self) -> Census: ...

    @abstractmethod
    def configure(self, design: Design) -> None:
        """Set what is fitted. W stays as it is, unless ``factors`` or ``by_hits`` change."""

    @abstractmethod
    def counts(self, parts: Array | None = None) -> Array:
        """Pairs per channel; with a label for each channel, only those that join two labels."""

    @abstractmethod
    def hits(self, most: int | None = None) -> Floats:
        """In how many events each channel is. Counting no further than ``most`` is far quicker."""

    @abstractmethod
    def given_weights(self, rows: Array) -> Floats:
        """Of these rows, with the design's factors; zero for a row that is held elsewhere."""

    @abstractmethod
    def labels(self, least_weight: float = 0.0) -> Array:
        """The lowest channel row that each channel is linked to by any path of pairs; or of
        links, if those are at hand, whose W is at least so much."""

    @abstractmethod
    def links(self, most: int | None = None) -> Links | None:
        """The distinct channel pairs with their summed W, or None if they are more than most.

        Of whole events, they only show which channels are neighbours.
        """

    @abstractmethod
    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        """The pairs whose lot is below the ``chance`` of either channel, in their order.

        ``parts`` is as in ``counts``. The sample has every column that is held, and ``row``. Its
        ``weight``, if any, is the given one times the design's factors. With a column of events,
        the lots do not depend on the order of the rows. Whole events give pairs that share no hit.
        """

    @abstractmethod
    def sweep(self, unknowns: Vector, cuts: Sequence[int] = ()) -> Sums:
        """Sum the residuals, in slices of the rows that are cut before each of ``cuts``."""

    @abstractmethod
    def sums_by(self, unknowns: Vector, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        """Σ w, Σ w r and Σ w r² as in ``Sums``, but with a column for each node, given that of each
        channel; and with a row for each so many atoms, given as a curve over the column ``by``."""

    @abstractmethod
    def cell_sums(self, unknowns: Vector, binning: Binning, screening: Screening) -> CellSums: ...

    @abstractmethod
    def residuals(self, unknowns: Vector) -> Residuals: ...

    @abstractmethod
    def evaluate(self, unknowns: Vector, mixture: Mixture, newton: float = 0.0) -> Evaluation:
        """Sets W to w + newton · (c − w). The histograms are filled only if ``newton`` is zero."""

    @abstractmethod
    def project(self, load: Load, vector: Vector, seed: int = 0) -> Vector:
        """With a seed, each event's pairs get one random sign; for ``NOISE``, each pair does."""

    @abstractmethod
    def scatter(self, unknowns: Vector) -> Vector:
        """For each channel, the sum over events of its squared pull in the event."""

    def slope_corrections(self, unknowns: Vector, rows: Array, partners: Array) -> Floats:
        """For pairs of hits at rising rows: what takes their event's slopes out of Δ, and leaves r
        as wide as if none were fitted. It is zero for a pair that is held elsewhere."""
        raise TypeError("only whole events have slopes")

    def slope_sums(self, unknowns: Vector, most_variance: Floats) -> SlopeSums:
        """A well-measured event's slopes have less variance, over that of a hit of unit weight."""
        raise TypeError("only whole events have slopes")

    def without_slopes(self, delta: Floats, columns: Mapping[str, Array]) -> Floats:
        """Δ of pairs that were drawn, or that the excerpt has."""
        if not self.outline.origin.slopes:
            return delta
        rows, zeros = columns["row"], np.zeros(len(self.outline.channels))
        unknowns = zeros if self.followed is None else self.followed
        return delta + self.slope_corrections(unknowns, rows, rows + columns["apart"])

    def sample(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        """As drawn, but without any slopes."""
        pairs = self.draw(chance, parts)
        return replace(pairs, delta=self.without_slopes(pairs.delta, pairs.columns))

    def vector(self, values: Array) -> Vector:
        """Where the pairs are."""
        return np.asarray(values)

    def product(self, vector: Vector) -> Vector:
        return self.project(Load.PRODUCT, vector)

    def totals(self) -> Totals:
        """Before any term is configured."""
        sums = self.sweep(np.zeros(len(self.outline.channels)))
        return Totals(sums.weights[0], sums.pulls[0], sums.misfit)

    def thinned(self, pairs: int, *, with_columns: bool = False) -> Backend | None:
        """About this many of the pairs, held in the same way, where passes over all are dear."""
        return None

    def begin(self, system: System, residual: Vector) -> Iteration:
        return HostIteration(self.product, system, residual)

    def close(self) -> None:  # noqa: B027 (most back ends hold only memory)
        """Release what garbage collection would not."""
