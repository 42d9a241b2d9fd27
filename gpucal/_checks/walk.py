"""Time walk that was not fitted, or not channel by channel."""

from collections.abc import Iterator

import numpy as np

from gpucal._backends.cells import Binning
from gpucal._backends.model import Curve
from gpucal._base.types import Array
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Bias, Finding, worst_first
from gpucal._checks.sample import Sample
from gpucal._checks.score_test import ScoreTest, rows_of
from gpucal._checks.screen import Table, leads
from gpucal._checks.slope import residual_slope

# Hits that it takes to know a channel's usual charge.
_LEAST_HITS = 5
# The quantiles at which bins of charge begin. Walk is largest at the low end.
_BIN_STARTS = 0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9


def _has_walk(evidence: Evidence) -> bool:
    return evidence.outcome.terms is not None and len(evidence.outcome.terms.knots) > 0


def unfitted_walk(evidence: Evidence) -> Finding | Bias | None:
    """Walk is taken to go as 1/√charge, which is near enough to find any falling curve."""
    if not evidence.has_times or _has_walk(evidence):
        return None
    some, columns = evidence.excerpt, evidence.excerpt.pairs.columns
    if "q1" not in columns or "q2" not in columns:
        return None
    charges = np.array([columns["q1"], columns["q2"]], np.float64)
    known = np.isfinite(charges).all(axis=0)
    if not known.any():
        return None
    ranked = np.sort(charges[:, np.flatnonzero(known)[:4096]], axis=None)
    low, high = ranked[len(ranked) // 100], ranked[-1 - len(ranked) // 100]
    if not low < high:
        return None
    zero = min(0.0, low - (high - low) / 100)
    lateness = known / np.sqrt(np.fmax(charges, low) - zero)
    slope = residual_slope(evidence, lateness[0] - lateness[1])
    if slope is None:
        return None

    # A channel's constant takes up the walk at its own usual charge.
    ends, weights = np.r_[some.first, some.second], np.tile(some.weight * known, 2)
    total = np.bincount(ends, weights, evidence.size) + 1e-300
    usual = np.bincount(ends, weights * lateness.ravel(), evidence.size) / total
    is_seen = some.by_channel(np.asarray(known)) >= np.minimum(_LEAST_HITS, evidence.problem.counts)
    shift = np.abs(slope.value * (usual - np.average(usual, weights=total)))
    if slope.effect < evidence.least_effect:
        return Bias(shift * is_seen)
    doubt = np.where(is_seen, shift / evidence.own_errors, 2.0)
    reach = abs(slope.value) * ((low - zero) ** -0.5 - (high - zero) ** -0.5)
    rows = worst_first(doubt >= 2, doubt)
    effect = ", which may shift the constants of {channels}" * bool(len(rows))
    return Finding(
        "time_walk",
        f"times depend on charge, by about {reach:.2g} ns from the smallest to the largest"
        f"{effect}; fit this time walk with --walk shared, and a .json output",
        rows,
    )


def walk_by_channel(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    """Channels whose times still depend on charge, once the fitted walk is taken out."""
    if not _has_walk(evidence) or blamed.all():
        return
    charges = np.r_[tuple(evidence.problem.sample.columns[name][:4096] for name in ("q1", "q2"))]
    knots = np.unique(np.quantile(charges, _BIN_STARTS, method="lower")).astype(np.float64)
    binning = Binning(evidence.everyone, len(knots), charges=knots)
    if not (chosen := leads(evidence, Table.summed(evidence, binning)) & ~blamed).any():
        return
    some, chosen = evidence.closer_look(chosen)
    test = ScoreTest(evidence, some, binning.bins_of(some.pairs, some.row), chosen, blamed)
    if not (shifts := test.shifts()):
        return
    yield test.bias
    yield _bias_of_scales(evidence, some, max(shift.size for shift in shifts))
    rows, size = rows_of(shifts), max(one.size for one in shifts)
    text = f"the times of {{channels}} still depend on charge, by {evidence.amount(size)} or more"
    if evidence.settings.walk == "channel" and not evidence.settings.only:
        yield Finding("misfit", f"{text}: no multiple of the common walk curve fits them", rows)
        return
    remedy = "--walk channel, and without --only" if evidence.settings.only else "--walk channel"
    yield Finding("time_walk", f"{text}; fit each channel's own walk with {remedy}", rows)


def _bias_of_scales(evidence: Evidence, some: Sample, shift: float) -> Bias:
    """If some channels' walk differs so much, that of any may. It matters where a channel's usual
    charge is far from the others', and just there its own pairs say least about the curve."""
    terms = evidence.outcome.terms
    assert terms
    curve = Curve(terms.knots, evidence.fit.unknowns[terms.curve])
    walks = np.concatenate([curve.at(some.pairs.columns[name]) for name in ("q1", "q2")])
    usual = np.bincount(some.ends.ravel(), walks, evidence.size) / np.maximum(some.counts, 1)
    scale = min(shift / (4 * walks.std() + 1e-300), 1.0)
    return Bias(scale * np.abs(usual - np.median(usual[some.counts > 0])) * (some.counts > 0))
