"""Which channels and units change, and their place among the unknowns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpucal._backends.iteration import Operator
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._machines.vectors import Keys, Vector, beside
from gpucal._solver.changes.atoms import Atoms
from gpucal._solver.changes.segments import Cuts, Segments
from gpucal._solver.levels.tree import Tree
from gpucal._solver.problem import reciprocal, sums_by


class Nodes:
    """All that may change, numbered through the layers: channels, then units."""

    def __init__(self, tree: Tree, *, channels: bool) -> None:
        members, outward = (each[: tree.mapped_levels + 1] for each in (tree.members, tree.outward))
        self.sizes = sizes = np.array([int(member.max()) + 1 for member in members])
        self.starts = np.cumsum([0, *sizes])
        # For each layer, each channel's node; and each node's layer.
        self.members = np.array(members) + self.starts[:-1, None]
        self.layer = np.repeat(np.arange(len(sizes)), sizes)
        # For each layer but the last, each node's parent, counted within the layers.
        self.parents = [parent.on_host for parent in tree.parents[: tree.mapped_levels]]
        # The pairs that leave each node, and their share of its pairs.
        self.pairs = np.bincount(self.members.ravel(), np.concatenate(outward))
        self.crossing = self.pairs / self.sums(outward[0])
        # A unit that has only one child is that child over again.
        self.is_free = (self.pairs > 0) & (self.layer >= (not channels))
        for layer in range(1 + (not channels), len(sizes)):
            self.is_free[self.span(layer)] &= np.bincount(self.parents[layer - 1]) > 1

    def span(self, layer: int) -> slice:
        return slice(self.starts[layer], self.starts[layer + 1])

    def sums(self, values: Array) -> Floats:
        """Over each node's channels."""
        return sums_by(self.members.ravel(), np.tile(values, len(self.members)))

    def rows(self, chosen: Array) -> Array:
        """For each layer and channel, the place of its node among the chosen ones, or −1."""
        places = np.full(len(self.layer), -1)
        places[chosen] = np.arange(len(chosen))
        return np.asarray(places[self.members])


class Springs(NamedTuple):
    """A weak prior that adds stiffness · (x[last] − x[first])² for each step and each drift.

    The pairs cannot see a change that all their channels make together. The springs then keep
    the smallest changes small, so that one board's jump does not show in the others.
    """

    first: Array = np.empty(0, np.intp)
    last: Array = np.empty(0, np.intp)
    stiffness: Floats = np.empty(0)

    def force(self, like: Vector, stretch: float) -> Operator:
        """As a function of vectors like this one, for springs ``stretch`` times as stiff."""
        first, last = (Keys(like, ends, len(like)) for ends in (self.first, self.last))
        stiffness = beside(like, stretch * self.stiffness)

        def force(unknowns: Vector) -> Vector:
            tension = stiffness * (last.take(unknowns) - first.take(unknowns))
            return last.sums(tension) - first.sums(tension)

        return force

    def load(self, tension: Floats, size: int) -> Floats:
        return sums_by(np.r_[self.last, self.first], np.r_[tension, -tension], size)


@dataclass(frozen=True)
class Timeline:
    """The last unknowns: a table with a row for each changing node and a column for each atom.

    A row is what its node adds to its channels' offsets. It keeps to its segments, and its
    weighted mean is zero.
    """

    nodes: Nodes
    atoms: Atoms
    start: int
    changing: Array
    cuts: Cuts
    springs: Springs = field(default_factory=Springs)

    @property
    def size(self) -> int:
        """Of all unknowns."""
        return self.start + len(self.changing) * len(self.atoms)

    @property
    def freedom(self) -> int:
        return int(self.cuts.price(np.ones(1), np.ones(1)).sum())

    def added_to(self, design: Design) -> Design:
        """With a term for each layer in which some node changes."""
        layers = (rows for rows in self.nodes.rows(self.changing) if rows.max() >= 0)
        terms = tuple(self.atoms.term(self.start, rows) for rows in layers)
        return design._replace(terms=design.terms + terms)

    def table(self, vector: Floats) -> Floats:
        """A view of the table's part of a vector."""
        return vector[self.start :].reshape(-1, len(self.atoms))

    def weights(self, diagonal: Floats) -> Floats:
        """Of each cell, without the pairs that stay within its node."""
        return np.asarray(self.table(diagonal) * self.nodes.crossing[self.changing, None])

    def with_springs(self, unknowns: Floats, variances: Floats, noise: Floats) -> Timeline:
        """Each is as wide as its change. ``variances`` are those of the cells' values, and
        ``noise`` that of each row's pair of unit weight."""
        starts, atoms = np.flatnonzero(self.cuts.begins), len(self.atoms)
        steps, slopes = starts[starts % atoms > 0], self.cuts.slopes.ravel()[starts]
        ends = np.r_[starts[1:], variances.size] - 1
        first, last = np.r_[steps - 1, starts[slopes]], np.r_[steps, ends[slopes]]
        values, variances = self.table(unknowns).ravel(), variances.ravel()
        squares = (values[last] - values[first]) ** 2 + 10 * (variances[first] + variances[last])
        stiffness = noise[first // atoms] * reciprocal(squares)
        return replace(self, springs=Springs(first + self.start, last + self.start, stiffness))

    def coupling(self, diagonal: Vector) -> Callable[[Vector, Vector], None]:
        """For ``Equations``: turns pulls on single cells into steps that keep to the segments."""
        atoms, cells = len(self.atoms), slice(self.start, None)
        weight = (
            np.asarray(diagonal[cells]).reshape(-1, atoms)
            * self.nodes.crossing[self.changing, None]
        )
        segments = Segments(self.cuts, weight, self.atoms.time)
        rows, numbers = (
            Keys(diagonal, np.arange(weight.size) // atoms),
            Keys(diagonal, segments.number.ravel()),
        )
        shares, lever, of_levels, of_slopes = (
            beside(diagonal, table.ravel())
            for table in (
                weight * reciprocal(weight.sum(axis=1))[:, None],
                segments.lever,
                segments.level_variance,
                segments.slope_variance,
            )
        )

        def couple(residual: Vector, means: Vector) -> None:
            load = residual[cells] - shares * rows.totals(residual[cells])
            levels, slopes = numbers.sums(load) * of_levels, numbers.sums(load * lever) * of_slopes
            means[cells] = numbers.take(levels) + numbers.take(slopes) * lever

        return couple
