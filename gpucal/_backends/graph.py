"""The graph whose nodes are channels and whose links are pairs."""

from collections.abc import Iterable

import numpy as np

from gpucal._backends.model import Links, link_keys, raw_differences
from gpucal._base.threads import blocks
from gpucal._base.types import Array
from gpucal._data.clock import lattice_step
from gpucal._data.pairs import PackedPairs

_BLOCK = 1 << 16
_MERGE_BLOCK = 1 << 24
_TICK_SAMPLE = 1 << 15


def link_labels(channels: int, first: Array, second: Array) -> Array:
    """The lowest channel that each is linked to. Needs no memory per pair, and no SciPy."""
    labels = np.arange(channels, dtype=np.int32)
    for rows in blocks(slice(0, len(first)), max(_BLOCK, channels)):
        a, b = first[rows], second[rows]
        while True:
            a, b = labels.take(a), labels.take(b)
            apart = np.flatnonzero(a != b)
            if not len(apart):
                break
            a, b = a[apart], b[apart]
            np.minimum.at(labels, np.maximum(a, b), np.minimum(a, b))
            while ((roots := labels.take(labels)) != labels).any():
                labels = roots
        if not labels.any():  # one group: the remaining pairs cannot change that
            break
    return labels


def merge_links(channels: int, parts: Iterable[tuple[Array, Array, Array | None]]) -> Links:
    """Each channel pair once, first < second and sorted, with its summed weight."""
    from scipy.sparse import coo_array, csr_array

    total = csr_array((channels, channels))
    for first, second, weight in parts:
        for rows in blocks(slice(0, len(first)), _MERGE_BLOCK):
            a, b = first[rows].astype(np.int32), second[rows].astype(np.int32)
            values = np.ones(len(a)) if weight is None else weight[rows].astype(np.float64)
            total += coo_array((values, (np.minimum(a, b), np.maximum(a, b))), total.shape).tocsr()
    merged = total.tocoo()
    return Links(merged.row, merged.col, merged.data)


def numbered_groups(labels: Array) -> Array:
    """Groups count from zero in the order of their lowest channel."""
    numbers: Array = np.cumsum(labels == np.arange(len(labels)), dtype=np.int32)[labels] - 1
    return numbers


def clock_tick(pairs: PackedPairs) -> float:
    """The step of the times, or of t1 − t2 or Δ on one link, if they lie on a lattice; else 0."""
    sample = pairs.select(slice(_TICK_SAMPLE))
    link, tick = link_keys(sample.first, sample.second), pairs.tick
    for values in (sample.delta, raw_differences(sample))[: 1 + ("s12" in sample.columns)]:
        values = np.where(sample.first < sample.second, values, -values)
        order = np.lexsort((values, link))
        gaps = np.diff(values[order])[np.diff(link[order]) == 0]
        tick = max(tick, lattice_step(gaps, least=10))
    return tick
