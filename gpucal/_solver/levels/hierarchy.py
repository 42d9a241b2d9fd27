"""The penalty of a tree: Σ ridge · part², over all its nodes.

Each node adds a *part* of its own to its parent's *total*, and a channel's total is its offset. A
fit carries only the offsets. The units' parts follow from them, by one sweep up the tree and one
down, so levels cost no pass over the pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Links
from gpucal._base.types import Floats
from gpucal._machines.vectors import Vector
from gpucal._solver.levels.tree import Tree
from gpucal._solver.problem import reciprocal


class _Layer(NamedTuple):
    """In the elimination of a tree whose nodes are measured with some weight."""

    weight: Vector
    # 1 / (weight + ridge), and the share of its parent's total that a node follows.
    inverse: Vector
    share: Vector


@dataclass(frozen=True)
class Hierarchy:
    tree: Tree
    # For each layer.
    ridges: tuple[Vector, ...]
    # Each channel's Σ w.
    weight: Vector

    def _layer(self, number: int, weight: Vector) -> _Layer:
        inverse = 1 / (weight + self.ridges[number])
        return _Layer(weight, inverse, self.ridges[number] * inverse)

    def _solved(self, layers: list[_Layer], load: Vector) -> list[Vector]:
        """The totals of the outermost layers, for a load on the first of them."""
        own = load * layers[0].inverse
        if len(layers) == 1:
            return [own]
        parent, share = self.tree.parents[1 - len(layers)], layers[0].share
        above = self._solved(layers[1:], parent.sums(share * load))
        return [own + share * parent.take(above[0]), *above]

    @cached_property
    def _given_offsets(self) -> list[_Layer]:
        """The units, as known offsets measure them."""
        layers, passed = [], self.ridges[0]
        for number, parent in enumerate(self.tree.parents, 1):
            layers.append(self._layer(number, parent.sums(passed)))
            passed = layers[-1].share * layers[-1].weight
        return layers

    @cached_property
    def _given_pairs(self) -> list[_Layer]:
        """All layers, as the pairs measure them while their partners are held."""
        tree, layers, outward = self.tree, [self._layer(0, self.weight)], self.weight
        for parent, (members, crossing) in zip(tree.parents, tree.crossings, strict=True):
            # Pairs within a unit say nothing about it, so their weight is taken off.
            inner, outward = parent.sums(outward), members.sums(self.weight * crossing)
            total = parent.sums(layers[-1].share * layers[-1].weight)
            lost = np.maximum(1 - outward * reciprocal(inner), 0.0)
            weight = total * outward * reciprocal(outward + total * lost)
            layers.append(self._layer(len(layers), weight))
        return layers

    @cached_property
    def _around(self) -> list[Vector]:
        """For each layer, the variance of each node's parent as all other nodes see it."""
        around: list[Vector] = [0.0]
        for number in range(len(self.tree) - 1, 0, -1):
            parent, inner = self.tree.parents[number - 1], self._given_pairs[number - 1]
            own, passed = self._given_pairs[number].weight, inner.share * inner.weight
            others = np.maximum(1 - passed * parent.take(reciprocal(parent.sums(passed))), 0.0)
            above = 1 / (around[0] + 1 / self.ridges[number])
            around.insert(0, 1 / (parent.take(own) * others + parent.take(above)))
        return around

    @cached_property
    def weights(self) -> list[Vector]:
        """For each layer, how firmly the pairs hold each node's part, by belief propagation."""
        *inner, outermost = (layer.weight for layer in self._given_pairs)
        pairs = zip(inner, self._around, strict=False)
        return [*(weight / (1 + weight * around) for weight, around in pairs), outermost]

    def variances(self, number: int) -> tuple[Vector, Vector]:
        """Of one layer's fitted parts and totals, over that of a pair of unit weight."""
        ridge = self.ridges[number]
        above = 1 / (self._around[number] + 1 / ridge)
        return 1 / (self.weights[number] + ridge), 1 / (self._given_pairs[number].weight + above)

    def precondition(self, residual: Vector) -> Vector:
        return self._solved(self._given_pairs, residual)[0]

    def _unit_totals(self, offsets: Vector) -> list[Vector]:
        load = self.tree.parents[0].sums(self.ridges[0] * offsets)
        return self._solved(self._given_offsets, load)

    def shared(self, offsets: Vector) -> Vector:
        """What each offset most likely owes to its units. There must be levels."""
        return self.tree.parents[0].take(self._unit_totals(offsets)[0])

    def parts(self, offsets: Vector) -> list[Vector]:
        """The likeliest parts that add up to these offsets."""
        units = self._unit_totals(offsets) if self.tree.parents else []
        nested = zip([offsets, *units], units, self.tree.parents, strict=False)
        return [
            *(total - parent.take(above) for total, above, parent in nested),
            [offsets, *units][-1],
        ]

    def force(self, offsets: Vector) -> Vector:
        """The penalty's matrix times the offsets."""
        return self.ridges[0] * (offsets - self.shared(offsets) if self.tree.parents else offsets)

    def draw(self, signs: list[Vector]) -> list[Vector]:
        """Parts with these signs, and the variances that the ridges stand for."""
        return [sign / np.sqrt(ridge) for sign, ridge in zip(signs, self.ridges, strict=True)]

    def as_graph(self) -> tuple[Links, Floats]:
        """On the host, with the nodes numbered through the layers: the links from each node to
        its parent, and the ridges of the nodes that have none."""
        ridges = np.concatenate([np.asarray(ridge) for ridge in self.ridges])
        ends = np.cumsum([len(first) for first in self.tree.first])
        parents = [
            end + parent.on_host for end, parent in zip(ends, self.tree.parents, strict=False)
        ]
        parent = np.concatenate([np.empty(0, int), *parents])
        links = Links(np.arange(len(parent)), parent, ridges[: len(parent)])
        return links, ridges * (np.arange(len(ridges)) >= len(parent))
