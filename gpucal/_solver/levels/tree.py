"""The nested units that share a part of their channels' offsets.

A node is a channel or a unit. Layer 0 has the channels, and the later layers the levels from the
innermost out: first those of a map, and then any that the links suggest.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._base.types import Array
from gpucal._machines.vectors import Keys, Vector
from gpucal._solver.problem import Problem


class Tree:
    def __init__(self, problem: Problem, units: Array | None = None) -> None:
        """``units`` has a row for each level, outermost first, with −1 for unmapped channels."""
        self._problem, self.group = problem, problem.group
        everyone = np.arange(problem.size, dtype=np.int32)
        # For each layer: each channel's node, each node's first channel, and each channel's pairs
        # that leave its node. Only those measure the node.
        self.members: list[Array] = [everyone]
        self.first: list[Array] = [everyone]
        self.outward = [problem.counts]
        # For each layer but the last, each node's parent.
        self.parents: list[Keys] = []
        # For each layer of units: each channel's node, and the share of its pairs that leave that.
        self.crossings: list[tuple[Keys, Vector]] = []
        self.is_mapped = np.ones(problem.size, bool) if units is None else units[0] >= 0
        self.mapped_levels = 0 if units is None else len(units)
        if units is None:
            return
        # An unmapped channel is a unit by itself, at every level.
        units = np.where(self.is_mapped, units, units.max() + 1 + everyone)
        # Pairs and innermost units join channels into groups. Outer units are split by group.
        ties = np.r_[lowest_of(units[-1]), lowest_of(problem.group)]
        self.group = numbered_groups(link_labels(problem.size, np.tile(everyone, 2), ties))
        for labels in units[::-1].astype(np.int64) * problem.size + self.group:
            self._add(labels)

    def __len__(self) -> int:
        return len(self.members)

    def _add(self, labels: Array) -> None:
        problem = self._problem
        _, first, members = np.unique(labels, return_index=True, return_inverse=True)
        outward = problem.backend.counts(members)
        self.parents = [*self.parents, problem.keys(members[self.first[-1]])]
        self.members, self.first = [*self.members, members.astype(np.int32)], [*self.first, first]
        self.outward = [*self.outward, outward]
        crossing = problem.keys(members), problem.backend.vector(outward / problem.counts)
        self.crossings = [*self.crossings, crossing]

    def extended(self, levels: list[Array]) -> Tree:
        """With further levels around the outermost, given as each channel's unit."""
        tree = copy(self)
        for labels in levels:
            tree._add(labels)
        return tree

    def totals(self, parts: list[Vector]) -> list[Vector]:
        """For each layer, each node's part plus those of all units around it."""
        totals = [parts[-1]]
        for part, parent in zip(parts[-2::-1], self.parents[::-1], strict=True):
            totals.insert(0, part + parent.take(totals[0]))
        return totals


def lowest_of(labels: Array) -> Array:
    """For each channel, the lowest one with its label."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(first[inverse], np.int32)
