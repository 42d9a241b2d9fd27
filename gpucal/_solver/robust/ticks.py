"""The tick of a coarse clock. A peak narrower than that would lock on to one tick."""

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._backends.model import link_keys, raw_differences
from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs
from gpucal._solver.problem import Problem

_LEAST_PAIRS = 100


def tick_of(problem: Problem) -> float:
    """In ns, or zero."""
    return max(clock_tick(problem.sample), _blurred_tick(problem.repeated_links))


def _blurred_tick(pairs: PackedPairs) -> float:
    """Of times whose fine part fills only a little of each tick.

    Pairs of one link then differ by nothing or by a tick, and t1 − t2 lies on the same comb in all
    links. Bunches and second peaks make combs too, but theirs move with the offsets.
    """
    link = link_keys(pairs.first, pairs.second)
    raw = np.where(pairs.first < pairs.second, 1, -1) * raw_differences(pairs)
    order = np.argsort(link, kind="stable")
    apart = np.abs(np.diff(raw[order]))[np.diff(link[order]) == 0]
    if len(apart) < _LEAST_PAIRS or not len(far := apart[apart > 20 * np.quantile(apart, 0.1)]):
        return 0.0
    tick = float(np.quantile(far, 0.25, method="lower"))
    tick = float(far[np.abs(far / tick - 1) < 0.25].mean())
    one, two = (np.mean(np.rint(apart / tick) == ticks) for ticks in (1, 2))
    near = raw[np.abs(raw) < 20 * tick]
    if one < max(0.2, 2 * two) or not len(near):
        return 0.0
    teeth = np.rint(near / tick)
    tick = float((near * teeth).sum() / (teeth**2).sum()) if teeth.any() else tick
    within_links, overall = _blur(apart, tick), _blur(near, tick)
    return tick if within_links < 0.1 and overall < within_links else 0.0


def _blur(values: Floats, tick: float) -> float:
    """The RMS distance from the comb, in ticks."""
    return float(np.sqrt(np.mean((values / tick - np.rint(values / tick)) ** 2)))


def is_comb(raw: Floats, link: Array, width: float) -> bool:
    """Whether t1 − t2 has teeth that are narrower than a peak of this width, away from zero too.

    ``raw`` is signed alike within each link, and links are numbered. In a smooth distribution, a
    quarter of the pairs that lie within four reaches of each other lie within one.
    """
    away = (np.abs(raw) > width / 2) & (np.abs(raw) < 1e4 * width)
    places = np.sort(3e4 * link[away] + raw[away] / width)
    some = np.arange(len(places))[:: 1 + len(places) // 2048]
    reaches = 2.0 ** np.arange(-6, 2)[:, None]
    close = (np.searchsorted(places, places[some] + reaches) - some - 1).sum(axis=1)
    return bool((close[:-2] > np.maximum(close[2:] / 2, _LEAST_PAIRS)).any())
