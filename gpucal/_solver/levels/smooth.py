"""Levels that the links suggest, for chains and sheets of pixels.

Neighbours are merged into ever larger units, as in aggregation multigrid. Each size of unit gets a
spread of its own, so a late block is not taken for chance and shrunk away.
"""

from __future__ import annotations

import numpy as np

from gpucal._backends.graph import link_labels, numbered_groups
from gpucal._backends.model import Links, link_keys
from gpucal._base.hashing import lots
from gpucal._base.types import Array, Floats
from gpucal._solver.levels.tree import Tree
from gpucal._solver.problem import reciprocal, sums_by

# Units are a level if their pairs leave them at most this often, compared with random units'.
_MOST_CUT = 1 / 3


def smooth_levels(links: Links, tree: Tree) -> list[Array]:
    """Each channel's unit in the levels around the tree's outermost."""
    weight = _by_node(links, len(tree.group))
    members, levels = tree.members[-1], []
    links = _between(links, members)
    while len(links.first):
        merged = _with_closest(links, sums_by(members, weight))
        members, links = merged[members], _between(links, merged)
        at_random = weight * (
            1 - _of_all(weight, members) * reciprocal(_of_all(weight, tree.group))
        )
        if 0 < 2 * links.value.sum() < _MOST_CUT * at_random.sum():
            levels.append(members)
    return levels


def _of_all(values: Floats, labels: Array) -> Floats:
    return np.asarray(sums_by(labels, values)[labels])


def _by_node(links: Links, nodes: int) -> Floats:
    return sums_by(np.r_[links.first, links.second], np.tile(links.value, 2), nodes)


def _between(links: Links, labels: Array) -> Links:
    first, second = labels[links.first], labels[links.second]
    is_kept = (first != second) & (links.value > 0)
    keys, link = np.unique(link_keys(first, second)[is_kept], return_inverse=True)
    return Links(keys >> 32, keys & 0xFFFFFFFF, sums_by(link, links.value[is_kept]))


def _with_closest(links: Links, weight: Floats) -> Array:
    """New numbers, after each node has joined the one that it is most strongly linked to."""
    first, second = links.first, links.second
    # A lot decides between equals, so that rounding does not.
    strength = links.value / np.sqrt(weight[first] * weight[second])
    strength *= 1 + 0.01 * lots(link_keys(first, second))
    best = np.zeros(len(weight))
    np.maximum.at(best, np.r_[first, second], np.tile(strength, 2))
    joins = (strength == best[first]) | (strength == best[second])
    return numbered_groups(link_labels(len(weight), first[joins], second[joins]))
