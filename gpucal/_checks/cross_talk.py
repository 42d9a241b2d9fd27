"""Channels that fire together. A robust fit allows for them, and a plain one does not."""

import numpy as np

from gpucal._backends.model import link_keys
from gpucal._base.types import Array
from gpucal._base.words import counted, some_of
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._checks.sample import Sample
from gpucal._solver.robust.ticks import is_comb

# A spike lies within this share of the peak's width from zero. Of a signal's pairs within one
# width, at most the second share lie there.
_REACH, _BY_CHANCE = 1 / 3, 0.4
# In standard deviations: for some link to show a spike, and for the others to count once one has.
_CLEAR, _PROBABLE = 5.0, 3.0


def cross_talk(evidence: Evidence, blamed: Array) -> Finding | None:
    """A ``blamed`` channel's spike may be its known fault, such as a slip that ends near zero."""
    links = evidence.separation.mixture.cross_talk if evidence.separation else None
    if links is None or not len(links.first):
        return None
    ends = np.array([links.first, links.second]).T[np.argsort(-links.value, kind="stable")]
    if not len(ends := ends[~blamed[ends].any(axis=1)]):
        return None
    names = [f"{a} with {b}" for a, b in evidence.problem.channels[ends[:6]]]
    rows, places = np.unique(ends, return_index=True)
    return Finding(
        "cross_talk",
        f"cross-talk on {counted(len(ends), 'channel pair')} ({some_of(names)}): their hits pile "
        "up at t1 − t2 = 0. The fit leaves those out; a cut such as --min-charge may remove them",
        rows[np.argsort(places)],
        status=None,
    )


def spiked_links(evidence: Evidence) -> Array:
    """The keys of the links that have a narrow spike at t1 − t2 = 0 which is not their signal."""
    if not evidence.has_times:
        return np.empty(0, np.int64)
    some = evidence.excerpt
    apart, link = np.abs(some.raw) / evidence.core, link_keys(some.first, some.second)
    keys, spiked = np.unique(link[apart < _REACH], return_counts=True)
    keys, spiked = keys[spiked >= 10], spiked[spiked >= 10]
    if not len(keys):
        return keys
    mine = np.isin(link, keys)
    place = np.searchsorted(keys, link[mine])
    near, pairs = np.bincount(place, apart[mine] < 1), np.bincount(place)
    excess = (spiked - _BY_CHANCE * near) / np.sqrt(near * evidence.sharing / 4)
    # A spike that stands alone where the fit expects it is the signal of two sharp channels.
    residual = np.where(some.first < some.second, some.residual, -some.residual)[mine]
    misfit = np.abs(np.bincount(place, residual)) / np.sqrt(pairs * evidence.sharing)
    excess *= (near < 0.85 * pairs) | (misfit > _PROBABLE * evidence.core)
    if excess.max() <= _CLEAR:
        return keys[:0]
    # A coarse clock makes spikes too.
    raw = np.where(some.first < some.second, some.raw, -some.raw)
    numbers = np.unique(link, return_inverse=True)[1]
    if evidence.tick > _REACH * evidence.core / 2 or is_comb(raw, numbers, evidence.core):
        return keys[:0]
    return np.asarray(keys[excess > _PROBABLE])


def in_spike(evidence: Evidence, some: Sample, links: Array) -> Array:
    on_links = np.isin(link_keys(some.first, some.second), links)
    return np.asarray(on_links & (np.abs(some.raw) < _REACH * evidence.core))
