"""A clock that wraps otherwise than was declared, and offsets that the wrap makes ambiguous."""

from __future__ import annotations

import numpy as np

from gpucal._backends.model import link_keys
from gpucal._base.types import Floats
from gpucal._checks.evidence import Evidence
from gpucal._checks.findings import Finding
from gpucal._checks.sample import Sample, core_width

_LEAST_PAIRS = 3
# A crowd lies within this share of a period from its place.
_NEAR = 0.04


def wrong_wrap(evidence: Evidence) -> Finding | None:
    if not evidence.has_times or len(evidence.excerpt) < 30:
        return None
    return _undeclared(evidence) or _ambiguous(evidence)


def _undeclared(evidence: Evidence) -> Finding | None:
    """Pairs with a hit at each end of the times' range are close in truth, and fit badly."""
    some, clock, times = evidence.excerpt, evidence.origin.clock, evidence.times
    span = float(times.max()) - float(times.min())
    apart = np.abs(np.subtract(times[0], times[1], dtype=np.float64))
    if not apart.max() > span / 2:
        return None
    low, high = np.quantile(times[:, :4096].astype(np.float64), [0.25, 0.75])
    if high - low < 0.3 * span:  # a wrapping counter fills its range evenly
        return None
    misfit, reach = np.abs(some.residual), span * clock.unit
    across = apart > (1 - _NEAR) * span
    if _crowds_at(apart, span) and np.median(misfit[across]) > 4 * np.median(misfit) + 1e-3:
        is_harmless = evidence.separation is not None and across.mean() < 0.1
    elif clock.period is None and _crowds_at(_steps_on_links(some), reach):
        is_harmless = False  # counters that started at different times
    else:
        return None
    declared = "was not declared" if clock.period is None else f"is not {clock.period:g}"
    return Finding(
        "wrap",
        f"the clock seems to wrap after about {span:.5g} counts, but its period {declared}; "
        "give the exact one with --period",
        evidence.everyone[: 0 if is_harmless else None],
    )


def _ambiguous(evidence: Evidence) -> Finding | None:
    some, clock = evidence.excerpt, evidence.origin.clock
    if clock.period is None:
        return None
    period, misfit = clock.period * clock.unit, np.abs(some.residual)
    if misfit.max() < period / 20:
        return None
    steps = _steps_on_links(some)
    # Where links seldom repeat, the differences of the times themselves must do.
    jumps = steps if len(steps) > len(some) / 10 else np.abs(some.pairs.delta)
    for parts in 8, 4, 3, 2:
        if _crowds_at(jumps, period / parts, least=len(jumps) / 500):
            text = (
                f"some channels seem to wrap after {clock.period / parts:g} counts, and not after "
                f"{clock.period:g}; give the shortest period with --period"
            )
            return Finding("wrap", text, evidence.everyone)
    # Offsets all round the clock leave each link sharp, and yet no constants fit them all.
    is_open = (
        len(steps) >= 30 and np.mean(misfit > period / 20 + 10 * core_width(steps)) > 0.5
    ) and not evidence.separation
    if not (is_open or _crowds_at(steps, period) or _crowds_at(misfit, period)):
        return None
    return Finding(
        "wrap",
        f"some channels are about half a period ({clock.period / 2:g} counts) apart, so the wrap "
        "puts their pairs on either side; take rough offsets out of the times first",
        evidence.everyone,
    )


def _steps_on_links(some: Sample) -> Floats:
    """|Δ − Δ'| for two pairs of the same two channels, which no constant can change."""
    link = link_keys(some.first, some.second)
    order = np.argsort(link, kind="stable")
    delta = np.where(some.first < some.second, some.pairs.delta, -some.pairs.delta)[order]
    return np.asarray(np.abs(np.diff(delta))[np.diff(link[order]) == 0])


def _crowds_at(values: Floats, place: float, least: float = 0) -> bool:
    """Whether many more lie near this place than in the far wider range around it."""
    distance = np.abs(values / place - 1)
    near, around = np.count_nonzero(distance < _NEAR), np.count_nonzero(distance < 0.4)
    return bool(near >= max(_LEAST_PAIRS, least) and near > 0.6 * around + np.sqrt(around) / 2)
