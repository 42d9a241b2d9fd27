"""Weights for events so crowded that their pairs would outvote all others.

An event of n hits may give n (n − 1) / 2 pairs, but holds only n − 1 differences. With the weight
2 / n, least squares on those pairs is least squares on the hits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpucal._base.types import Array
from gpucal._data.pairs import PackedPairs

# Weights are worth a sort of all pairs once some hits have this many times the usual partners.
_UNEQUAL = 4
_LEAST_EVENTS = 30


def evened(pairs: PackedPairs, is_share: bool = False) -> PackedPairs:
    """With those weights, if some events are crowded. The excerpt has them as ``crowding``.

    A cluster's share gets weights in any case, because either all shares have them or none.
    """
    excerpt = pairs.origin.excerpt
    if "event" not in pairs.columns or "event" not in excerpt:
        return pairs
    if _is_crowded(excerpt):
        pairs = pairs.on_host()
        event = np.unique(pairs.columns["event"], return_inverse=True)[1]
        factor = 2 / (1 + _partners(event, np.array([pairs.first, pairs.second])))
    elif is_share:
        factor = np.ones(len(pairs))
    else:
        return pairs
    weight = (factor * pairs.columns.get("weight", 1.0)).astype(np.float32)
    added = {"weight": weight[excerpt["row"]], "crowding": factor[excerpt["row"]]}
    origin = replace(pairs.origin, excerpt={**excerpt, **added})
    return replace(pairs, columns={**pairs.columns, "weight": weight}, origin=origin)


def _is_crowded(excerpt: Mapping[str, Array]) -> bool:
    events, event = np.unique(excerpt["event"], return_inverse=True)
    if len(events) < _LEAST_EVENTS:
        return False
    ends = np.unique(np.r_[excerpt["ch1"], excerpt["ch2"]], return_inverse=True)[1].reshape(2, -1)
    partners = _partners(event, ends)
    # The mean over hits, rather than over pairs.
    usual = 1 / float(np.mean(1 / partners))
    return bool(np.quantile(partners, 0.99) >= _UNEQUAL * max(usual, 2))


def _partners(event: Array, channels: Array) -> Array:
    """For each pair, the fewer of its two channels' pairs within the event."""
    keys = event.astype(np.int64) << 32 | channels.astype(np.int64)
    _, hit, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    return np.asarray(counts[hit].reshape(2, -1).min(axis=0))
