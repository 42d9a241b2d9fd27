"""Channels whose residuals depend on s12, or on the time itself. Only the excerpt has those."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpucal._base.threads import dot
from gpucal._base.types import Array
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Bias, Finding
from gpucal._checks.score_test import ScoreTest, rows_of, with_minorities
from gpucal._checks.screen import Table, leads

_BINS = 8
# Times that span fewer widths go with the residuals through their own noise.
_LEAST_SPAN = 100
_CAUSES = {
    "s12": "so it is wrong for them. Check their positions, the ends that are read, and the speed",
    "the time of the hit": (
        "so no one constant is right. Check their clock's rate; or, if the times are those of the "
        "run, use --by with a column of times"
    ),
}


def misfit_along_covariates(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    if not evidence.has_times or not evidence.excerpt_is_rich or evidence.spread < NEGLIGIBLE:
        return
    some = evidence.excerpt
    for (name, cause), binned in zip(_CAUSES.items(), (_by_s12, _by_time), strict=True):
        if (bins := binned(evidence)) is None:
            continue
        if not (leads(evidence, Table.of_sample(evidence, some, bins, _BINS)) & ~blamed).any():
            continue
        test = ScoreTest(evidence, some, bins, ~blamed, blamed)
        if shifts := test.shifts():
            size = evidence.amount(max(shift.size for shift in shifts))
            text = f"the residuals of {{channels}} depend on {name}, by {size} or more, {cause}"
            yield test.bias
            yield Finding("misfit", text, with_minorities(rows_of(shifts), evidence.problem.group))


def _by_s12(evidence: Evidence) -> Array | None:
    """As each hit sees it, about its channel's mean."""
    some = evidence.excerpt
    if not (s12 := some.pairs.columns["s12"]).any():
        return None
    s12 = np.array([s12, -s12], np.float64)
    means = np.bincount(some.ends.ravel(), s12.ravel(), evidence.size) / np.maximum(some.counts, 1)
    s12 -= means[some.ends]
    if (spread := (dot(s12[0], s12[0]) / len(some)) ** 0.5) < evidence.least_effect:
        return None
    s12 *= 2 / spread
    return np.asarray((s12 + _BINS / 2).clip(0, _BINS - 1).astype(np.intp))


def _by_time(evidence: Evidence) -> Array | None:
    """None if the slices of the rows were the same."""
    times = evidence.times[0]
    some = times[:: len(times) // 512 + 1].astype(np.float64)
    edges = np.sort(some)[len(some) * np.arange(1, _BINS) // _BINS]
    span = (edges[-1] - edges[0]) * evidence.origin.clock.unit
    if span < _LEAST_SPAN * evidence.core or np.mean(np.diff(some) >= 0) > 0.99:
        return None
    middle = np.add(*evidence.times, dtype=np.float64) / 2
    bins = (middle > edges[:, None]).sum(axis=0, dtype=np.uint8).astype(np.intp)
    return np.array([bins, bins])
