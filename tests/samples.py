"""Pairs with known offsets, and a direct solve that shares no code with gpucal."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import gpucal


class Sample(NamedTuple):
    table: dict
    truth: np.ndarray

    @property
    def pairs(self):
        return gpucal.Pairs(**self.table)

    def plus(self, delay=0.0, **columns):
        return Sample(self.table | {"t1": self.table["t1"] + delay} | columns, self.truth)

    def with_accidentals(self, share, window=100.0, seed=9):
        random, table = np.random.default_rng(seed), self.table
        stray = table["t2"] + table["s12"] + random.uniform(-window, window, len(table["t1"]))
        return self.plus(t1=np.where(random.random(len(stray)) < share, stray, table["t1"]))

    def exact(self):
        return direct_solve(self.table)


def linked(ch1, ch2, noise=0.3, seed=0, truth=None):
    """``noise`` is that of Δ."""
    random = np.random.default_rng(seed)
    if truth is None:
        truth = random.uniform(-1, 1, max(ch1.max(), ch2.max()) + 1)
    t2, s12 = random.uniform(0, 1000, len(ch1)), random.uniform(-5, 5, len(ch1))
    t1 = t2 + s12 + truth[ch1] - truth[ch2] + random.normal(0, noise, len(ch1))
    return Sample({"ch1": ch1, "ch2": ch2, "t1": t1, "t2": t2, "s12": s12}, truth - truth.mean())


def random_links(channels, count, seed=0):
    ch1 = np.resize(np.arange(channels), count)
    return ch1, (ch1 + np.random.default_rng(seed + 1).integers(1, channels, count)) % channels


def random_graph(channels=40, count=4000, **keywords):
    return linked(*random_links(channels, count), **keywords)


def chain(channels, per_link, **keywords):
    ch1 = np.repeat(np.arange(channels - 1), per_link)
    return linked(ch1, ch1 + 1, **keywords)


def two_planes(bars=20, count=4000, **keywords):
    ch1, ch2 = np.random.default_rng(1).integers(bars, size=(2, count))
    return linked(ch1, ch2 + bars, **keywords)


def barbell(half, count, bridges=1, apart=0.0, **keywords):
    """Two well-linked halves, and next to nothing between them."""
    a, b = random_links(half, count // 2)
    bridge = np.arange(bridges)
    truth = np.random.default_rng(2).uniform(-1, 1, 2 * half) + apart * (np.arange(2 * half) < half)
    ends = np.r_[a, bridge, a + half], np.r_[b, bridge + half, b + half]
    return linked(*ends, truth=truth, **keywords)


def direct_solve(table, held=None):
    """Least squares with mean zero in each group, or with some channels held."""
    ids, rows = np.unique(np.r_[table["ch1"], table["ch2"]], return_inverse=True)
    count = len(table["ch1"])
    signs = np.repeat([1.0, -1.0], count)
    design = sparse.csr_array((signs, (np.tile(np.arange(count), 2), rows)))
    weighted = design.T @ sparse.diags_array(table.get("weight", np.ones(count)))
    normal = (weighted @ design).tocsr()
    groups = connected_components(normal)[1]
    fixed = list(held) if held else np.unique(groups, return_index=True)[1]
    free, offsets = np.setdiff1d(np.arange(len(ids)), fixed), np.zeros(len(ids))
    offsets[fixed] = list(held.values()) if held else 0
    pull = weighted @ ((table["t1"] - table["t2"]) - table["s12"]) - normal @ offsets
    offsets[free] = spsolve(normal[free][:, free].tocsc(), pull[free])
    return offsets if held else centred(offsets, groups)


def centred(values, groups):
    return values - (np.bincount(groups, values) / np.bincount(groups))[groups]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
