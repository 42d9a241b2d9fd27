"""What a sample of pairs can calibrate, and how fast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucal._backends.graph import clock_tick, link_labels, merge_links, numbered_groups
from gpucal._base.types import Array, Floats, Progress, no_progress
from gpucal._base.words import some_of
from gpucal._checks.crossings import Crossings
from gpucal._checks.distribution import Distribution
from gpucal._checks.statuses import THIN_PAIRS
from gpucal._data.channels import natural_ranks
from gpucal._data.hits import PackedHits
from gpucal._data.pairs import dropped_warnings, no_pairs_error
from gpucal._jobs.source import Source
from gpucal._reading.settings import with_settings
from gpucal._solver.settings import Settings

_LISTED = 100


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """Coverage and spectrum; the figures are in ``summary``."""

    channels: Array
    pairs: Array
    groups: Array
    # Of the largest group, ascending: all of them up to 1,200 channels, else λ_min, λ_1 and 1.
    eigenvalues: Floats
    summary: dict[str, Any]
    _crossings: Crossings
    # With the channels in their natural order.
    _shown_crossings: Crossings
    _delta: Distribution
    _tick: float

    @property
    def crossing_matrix(self) -> Floats:
        """Each row sums to one. Beyond 600 channels, a cell is a block of neighbouring ones."""
        return self._crossings.shares()


@with_settings()
def inspect(
    pairs: Any, *, map: Any = None, progress: Progress = no_progress, **reading: Any
) -> Inspection:
    """Examine a ``Pairs``, or files or a table, without calibrating.

    Whole events are seen as chains of pairs. The ``map`` may have the columns of their slopes.
    """
    from gpucal._solver import spectrum
    from gpucal._solver.direct import adjacency

    pairs = (
        Source.of(pairs, reading, want=("weight",)).by_events(map, may_choose=False).load(progress)
    )
    if not len(pairs):
        raise no_pairs_error(pairs.inputs, pairs.dropped)
    hits = pairs if isinstance(pairs, PackedHits) else None
    pairs = hits.chained() if hits else pairs
    progress("finding eigenvalues", 0, None)
    size, counts, delta = len(pairs.channels), np.zeros(len(pairs.channels), int), Distribution()
    for chunk in Source(pairs, None).stream():
        counts += np.bincount(np.concatenate([chunk.first, chunk.second]), minlength=size)
        delta.add(chunk.delta)
    if hits:
        counts = np.bincount(hits.first, minlength=size)
    edges = merge_links(size, [(pairs.first, pairs.second, pairs.columns.get("weight"))])
    crossings = shown = Crossings(size)
    crossings.add(*edges)
    if (np.diff(ranks := natural_ranks(pairs.channels)) < 0).any():
        shown = Crossings(size)
        shown.add(ranks[edges.first], ranks[edges.second], edges.value)
    groups = numbered_groups(link_labels(size, edges.first, edges.second))
    sizes = np.bincount(groups)
    largest = np.flatnonzero(groups == sizes.argmax())
    links = adjacency(edges, size)
    links = links if len(sizes) == 1 else links[largest][:, largest]
    bipartite = spectrum.is_bipartite(links)
    values = spectrum.eigenvalues(links, bipartite)
    lowest, second = float(values[0]), float(values[-2])
    best = min(1.0, 2 / (2 - second - lowest))

    def iterations(alpha: float) -> int | None:
        rate = spectrum.convergence_rate(alpha, second, lowest)
        return spectrum.iterations_needed(rate, Settings.tol)

    thin = pairs.channels[counts < THIN_PAIRS]
    warnings = []
    if len(sizes) > 1:
        warnings.append(f"the channels form {len(sizes):,} groups that no pair links")
    if len(thin):
        warnings.append(
            f"fewer than {THIN_PAIRS} {'hits' if hits else 'pairs'} in {len(thin):,} of the "
            f"channels: {some_of(thin)}"
        )
    if bipartite:
        warnings.append("the geometry is bipartite, so --alpha 1 oscillates for ever")
    summary = {
        "pairs": len(pairs),
        "channels": size,
        "channel_pairs": len(edges.first),
        "pairs_per_channel": {
            "least": int(counts.min()),
            "median": float(np.median(counts)),
            "most": int(counts.max()),
        },
        "thin": len(thin),
        "thin_channels": thin[:_LISTED].tolist(),
        "groups": len(sizes),
        "largest_group": int(sizes.max()),
        "bipartite": bipartite,
        "lambda_1": second,
        "lambda_min": lowest,
        "spectral_gap": 1 - second,
        "best_alpha": best,
        "expected_iterations": iterations(best),
        "expected_iterations_at_half": iterations(0.5),
        "resolution": delta.resolution,
        **({"events": len(hits.starts) - 1} if hits else {}),
        **pairs.origin.summary,
        "dropped": dict(pairs.dropped),
        "warnings": [*warnings, *pairs.warnings, *dropped_warnings(pairs.dropped)],
    }
    plotted = crossings, shown, delta, clock_tick(pairs)
    return Inspection(pairs.channels, counts, groups, values, summary, *plotted)
