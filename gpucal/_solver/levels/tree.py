"""The nested units of a map, and the Gaussian prior over them.

A node is a channel or a unit. Layer 0 has the channels, and the later layers the levels from the
innermost out. Each node adds a *part* of its own to its parent's *total*, and a channel's total
is its offset. The prior adds ridge · part² of every node to the sum of squares.

A fit carries only the offsets. The units' parts follow from them, by one sweep up the tree and
one down, so levels cost no pass over the pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.types import Array, Floats
from gpucal._solver.problem import Problem, reciprocal, sums_by


class Tree:
    def __init__(self, problem: Problem, units: Array) -> None:
        """``units`` has a row for each level, outermost first, with −1 for unmapped channels."""
        everyone = np.arange(problem.size)
        self.mapped = units[0] >= 0
        # An unmapped channel is a unit by itself, at every level.
        units = np.where(self.mapped, units, units.max() + 1 + everyone)
        # The lowest channel of each channel's innermost unit.
        self.kin = _lowest(units[-1])
        # Pairs and innermost units join channels into groups. Outer units are split by group.
        ties = np.r_[self.kin, _lowest(problem.group)]
        self.group = numbered_groups(link_labels(problem.size, np.tile(everyone, 2), ties))
        keys = [everyone, *(units[::-1].astype(np.int64) * problem.size + self.group)]
        found = [np.unique(key, return_index=True, return_inverse=True) for key in keys]
        # For each layer: each channel's node, each node's first channel, and each node's parent.
        self.members = [member.astype(np.int32) for _, _, member in found]
        self.first = [first for _, first, _ in found]
        self.parents = [
            outer[first] for first, outer in zip(self.first, self.members[1:], strict=False)
        ]
        # For each layer, each channel's pairs that leave its node. Only they measure the node.
        self.outward = [problem.counts, *map(problem.backend.counts, self.members[1:])]

    def __len__(self) -> int:
        return len(self.members)

    def totals(self, parts: list[Floats]) -> list[Floats]:
        totals = [parts[-1]]
        for part, parent in zip(parts[-2::-1], self.parents[::-1], strict=True):
            totals.insert(0, part + totals[0][parent])
        return totals


def _lowest(labels: Array) -> Array:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(first[inverse], np.int32)


class Belief(NamedTuple):
    """About the nodes of one layer. Variances are in units of that of a pair of unit weight."""

    # Where the pairs would put each part without its own prior, and the inverse of that's variance.
    estimate: Floats
    weight: Floats
    # The variance of each total, with the prior.
    total_variance: Floats


@dataclass(frozen=True)
class Hierarchy:
    """The prior on offset − centre. P stands for its matrix, once the units are eliminated."""

    tree: Tree
    # For each layer.
    ridges: tuple[Floats, ...]
    centre: Floats

    def _totals(self, layer: int, weight: Floats, load: Floats) -> list[Floats]:
        """From this layer up, given the weight and the weighted value that its nodes have."""
        ridge = self.ridges[layer]
        share = ridge / (weight + ridge)
        if layer == len(self.tree) - 1:
            return [load / (weight + ridge)]
        parent = self.tree.parents[layer]
        above = self._totals(layer + 1, *(sums_by(parent, share * v) for v in (weight, load)))
        return [load / (weight + ridge) + share * above[0][parent], *above]

    def solve(self, weight: Floats, load: Floats) -> Floats:
        """(P + diag(weight))⁻¹ load."""
        return self._totals(0, weight, load)[0]

    def parts(self, values: Floats) -> list[Floats]:
        """The likeliest parts that add up to these values of the channels."""
        parents, ridge = self.tree.parents, self.ridges[0]
        units = self._totals(1, *(sums_by(parents[0], v) for v in (ridge, ridge * values)))
        totals = zip([values, *units], units, parents, strict=False)
        return [*(total - above[parent] for total, above, parent in totals), units[-1]]

    def force(self, values: Floats) -> Floats:
        """P · values."""
        return np.asarray(self.ridges[0] * self.parts(values)[0])

    @cached_property
    def unit_force(self) -> Floats:
        """P · 1."""
        return self.force(np.ones(len(self.centre)))

    def draw(self, random: np.random.Generator) -> list[Floats]:
        """Parts with the prior's variances."""
        return [random.choice([-1.0, 1.0], len(ridge)) / np.sqrt(ridge) for ridge in self.ridges]

    def beliefs(self, offsets: Floats, weight: Floats, pull: Floats) -> list[Belief]:
        """By belief propagation, with each channel's partners held where they are."""
        tree, values = self.tree, offsets - self.centre
        totals = tree.totals(self.parts(values))
        # Upwards: each node's weight, and its pull away from its present total.
        weights, pulls, outward = [weight], [pull], weight
        sent: list[tuple[Floats, Floats, Floats]] = []
        for layer, parent in enumerate(tree.parents):
            share = self.ridges[layer] / (weights[-1] + self.ridges[layer])
            part = totals[layer] - totals[layer + 1][parent]
            given, pulled = share * weights[-1], share * (pulls[-1] + weights[-1] * part)
            # Pairs within a unit say nothing about it, so their weight is taken off.
            inner = sums_by(parent, outward)
            outward = sums_by(
                tree.members[layer + 1], weight * tree.outward[layer + 1] / tree.outward[0]
            )
            total = sums_by(parent, given)
            kept = outward * reciprocal(outward + total * (1 - outward * reciprocal(inner)))
            weights.append(kept * total)
            pulls.append(sums_by(parent, pulled))
            sent.append((given * kept[parent], pulled, part))

        # Downwards: the variance of each node's parent, and the node's part, as all others see it.
        beliefs: list[Belief] = []
        doubt, part = np.zeros(len(totals[-1])), totals[-1]
        for layer in reversed(range(len(tree))):
            own, above = weights[layer], 1 / (doubt + 1 / self.ridges[layer])
            estimate = part + pulls[layer] * reciprocal(own)
            beliefs.insert(0, Belief(estimate, own / (1 + own * doubt), 1 / (own + above)))
            if layer:
                parent, (given, pulled, inner_part) = tree.parents[layer - 1], sent[layer - 1]
                doubt = 1 / (np.maximum(own[parent] - given, 0) + above[parent])
                part = inner_part - doubt * ((pulls[layer] - above * part)[parent] - pulled)
        return beliefs
