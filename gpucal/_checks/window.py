"""A pairing window that cuts into the peak of some channels."""

from __future__ import annotations

import numpy as np

from gpucal._base.types import Array
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.shifts import Graph, against_majority
from gpucal._solver.population import group_medians

# Pairs of a channel in the excerpt that show where its peak lies.
_LEAST_PAIRS = 3
# So many pairs show a window that is not on record.
_TELLING_PAIRS = 100


def window_edge(evidence: Evidence) -> float | None:
    """The window on record, or else the largest |t1 − t2| if the pairs end abruptly there."""
    if not evidence.has_times or evidence.origin.window is not None:
        return evidence.origin.window if evidence.has_times else None
    if len(evidence.excerpt) < _TELLING_PAIRS:
        return None
    top = np.sort(np.partition(np.abs(evidence.excerpt.raw), -40)[-40:])[::-1]
    # In a tail, the largest values lie ever farther apart.
    if top[0] - top[9] > 0.7 * (top[9] - top[39]) or evidence.tick > evidence.core / 1.5:
        return None
    return float(top[0])


def window_under_tick(evidence: Evidence) -> Finding | None:
    """Then only hits of one tick pair, and they say that no channel has an offset."""
    window = evidence.origin.window
    if not evidence.has_times or evidence.excerpt.raw.any():
        return None
    if window is None and len(evidence.excerpt) < _TELLING_PAIRS:
        return None
    tick = _tick_of_times(evidence.times) * evidence.origin.clock.unit
    named = "the window" if window is None else f"the window of {window:.4g} ns"
    clock = f"the clock's tick of {tick:.4g} ns" if tick else "a tick of the clock"
    remedy = f"--window {3 * tick:.4g} or wider" if tick else "a --window of several ticks"
    return Finding(
        "window",
        f"both hits of every pair have the same time, so {named} seems shorter than {clock}, and "
        f"the constants mean nothing; pair the hits again with {remedy}",
        evidence.everyone,
    )


def _tick_of_times(times: Array) -> float:
    """In counts: the greatest divisor of their gaps, to a thousandth; zero if that is all."""
    gaps = np.diff(np.unique(times))
    if gaps.dtype.kind != "f":
        return float(np.gcd.reduce(gaps))
    thousandths = int(np.gcd.reduce(np.rint(1000 * gaps[gaps < 1e12]).astype(np.int64)))
    return thousandths / 1000 * (thousandths > 1)


def cut_peaks(evidence: Evidence) -> Finding | None:
    if evidence.spread < NEGLIGIBLE or (edge := window_edge(evidence)) is None:
        return None
    some, width, group = evidence.excerpt, evidence.core, evidence.problem.group
    expected = some.raw - some.residual
    room = (edge + evidence.problem.backend.outline.tick / 2 - np.abs(expected)) / width
    # A Gaussian that is cut z widths from its centre has its mean moved by φ(z) / Φ(z) widths.
    z = room.clip(0, 6)
    bias = np.sign(expected) * width * 0.4 * np.exp(-(z**2) / 2) * (1 + np.exp(-1.7 * z))
    doubt, bearable = np.zeros(evidence.size), np.maximum(evidence.own_errors, 0.03 * width)
    is_seen = some.by_channel(some.signal) >= _LEAST_PAIRS
    graph = Graph(some.first, some.second, is_seen)
    is_cut = graph.sums(some.weight * np.abs(bias)) > bearable * graph.sums(some.weight) / 2
    if (is_cut & is_seen).any():
        shifts = against_majority(graph.solve(bias, some.weight), group, is_seen, bearable)
        doubt = (is_cut & is_seen) * np.abs(shifts) / bearable
    # In a large detector, the offsets tell which channels lie at the edge from all others.
    if len(some) < evidence.problem.census.pairs and np.ptp(evidence.fit.offsets) > edge / 2:
        apart = np.abs(evidence.fit.offsets - group_medians(evidence.fit.offsets, group))
        if np.mean(apart < edge / 2) > 0.9:
            doubt[~is_seen & (apart > edge - 2 * width - some.pairs.columns["s12"].std())] = 2
    if not (doubt > 1).any():
        return None
    return Finding(
        "window",
        f"the window of {edge:.3g} ns cuts into the peak of {{channels}}, which pulls their "
        "constants towards the others; pair the hits again with a wider --window",
        worst_first(doubt > 1, doubt),
    )
