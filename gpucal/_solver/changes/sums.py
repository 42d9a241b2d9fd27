"""The residuals' sums for each node and atom, from as few passes over the pairs as will do."""

from __future__ import annotations

import numpy as np

from gpucal._backends.base import Backend
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._solver.changes.timeline import Timeline
from gpucal._solver.problem import sums_by

# A table has at most the first, and one of the second size costs next to nothing.
MOST_CELLS, FEW_CELLS = 1 << 22, 1 << 17


class NodeSums:
    """Σ w, Σ w r and Σ w r², each with a row for each atom and a column for each node.

    A pass leaves the back end with ``design``.
    """

    def __init__(
        self, backend: Backend, design: Design, timeline: Timeline, unknowns: Floats
    ) -> None:
        self._backend, self._design, self._unknowns = backend, design, unknowns
        self._nodes, self._atoms = timeline.nodes, timeline.atoms
        self._layers: dict[int, Floats] = {}

    def by_key(self, keys: Array, stride: int = 1) -> Floats:
        """With a column for each of the channels' keys, and so many atoms to a row."""
        self._backend.configure(self._design)
        return self._backend.sums_by(self._unknowns, keys, self._atoms.place, stride)

    def of_layer(self, layer: int) -> tuple[Floats, int]:
        """And the atoms to a row, which are several if the table would be too large."""
        nodes, count = self._nodes, int(self._nodes.sizes[layer])
        keys = nodes.members[layer] - nodes.starts[layer]
        if (stride := -(-len(self._atoms) // max(MOST_CELLS // count, 2))) > 1:
            return self.by_key(keys, stride), stride
        if not self._is_known(layer):
            self._layers[layer] = self.by_key(keys)
        elif layer not in self._layers:  # a unit's sums are those of its parts
            parts = self.of_layer(layer - 1)[0]
            cells = np.arange(3 * len(self._atoms))[:, None] * count + nodes.parents[layer - 1]
            self._layers[layer] = sums_by(cells.ravel(), parts.ravel()).reshape(3, -1, count)
        return self._layers[layer], 1

    def of_nodes(self, chosen: Array) -> Floats:
        """With a row for each of these nodes instead, and a column for each atom."""
        nodes, sums = self._nodes, np.zeros((3, len(chosen), len(self._atoms)))
        for layer in np.unique(nodes.layer[chosen]).tolist():
            rows = np.flatnonzero(nodes.layer[chosen] == layer)
            is_small = nodes.sizes[layer] * len(self._atoms) < FEW_CELLS
            if is_small or self._is_known(layer):
                found, columns = self.of_layer(layer)[0], chosen[rows] - nodes.starts[layer]
            else:
                found = self.by_key(nodes.rows(chosen[rows])[layer] + 1)
                columns = np.arange(len(rows)) + 1
            sums[:, rows] = found[:, :, columns].swapaxes(1, 2)
        return sums

    def _is_known(self, layer: int) -> bool:
        """Whether a pass has summed this layer, or one within it."""
        return any(known <= layer for known in self._layers)
