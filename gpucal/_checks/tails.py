"""Where plain means are a poor estimator: heavy tails, and too few pairs."""

from __future__ import annotations

import math

import numpy as np

from gpucal._base.hashing import lots
from gpucal._base.threads import dot
from gpucal._base.types import Array
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Finding, worst_first
from gpucal._checks.sample import core_width
from gpucal._checks.significance import as_one_degree, critical_value

# Standard deviation over core: from which tails count as heavy, and from which they spoil means.
_HEAVY, _SPOILING = 1.25, 1.45
# So large a share of the variance from beyond five cores is not the tail of any signal.
_FAR_SHARE = 0.2


def tail_ratio(evidence: Evidence, without: Array | None = None) -> float:
    """Standard deviation over core, in units of what counts as heavy.

    It is over all pairs, or over those of the excerpt that have none of the channels ``without``.
    """
    some, problem = evidence.excerpt, evidence.problem
    used = (some.freedom > 0) & (True if without is None else some.without(without))
    if evidence.spread < NEGLIGIBLE or (count := np.count_nonzero(used)) < 4:
        return 0.0
    residual = some.restored if without is None else some.restored[used[some.freedom > 0]]
    freedom = max(problem.census.pairs - evidence.fit.state.freedom(problem), 1)
    # Weights may be inverse variances, or may say nothing about the widths.
    views = [(residual, math.sqrt(evidence.fit.sums.misfit / freedom))]
    if problem.census.lightest is not None:
        views.append((residual * np.sqrt(some.given[used]), evidence.spread))
    ratios, heavy = [], _HEAVY * (1 + 5 / math.sqrt(count))
    for values, spread in views:
        spread = spread if without is None else math.sqrt(np.mean(values**2))
        ratio = spread / max(
            some.core if values is some.restored else core_width(values), NEGLIGIBLE
        )
        if ratio > heavy and (tick := evidence.tick):
            # A coarse clock piles residuals up without any tail, so they are spread over a tick.
            spread_out = np.abs(values) + tick * (lots(some.row[used] + (1 << 40)) - 0.5)
            ratio = (
                math.hypot(spread, tick / 12**0.5) / core_width(spread_out) * (spread > tick / 2)
            )
        ratios.append(ratio / heavy)
    return min(ratios)


def has_outliers(evidence: Evidence) -> bool:
    """Whether a plain fit has left tails, in all pairs or in those of some channel."""
    if evidence.spread < NEGLIGIBLE:
        return False
    ratio, pairs = (
        evidence.variances / evidence.spread**2,
        evidence.problem.counts / evidence.sharing,
    )
    is_wide = (ratio > _HEAVY**2) & (
        as_one_degree(pairs * ratio, pairs) > critical_value(evidence.size)
    )
    return bool(is_wide.any()) or tail_ratio(evidence) > 1 / _HEAVY**0.5


def heavy_tails(evidence: Evidence, blamed: Array, is_explained: bool) -> Finding | None:
    """``blamed`` channels have a finding of their own, which may be all that the tails are.

    If that names a cause which a robust fit would not mend, the tails are ``is_explained``.
    """
    if evidence.separation or (ratio := tail_ratio(evidence)) <= 1:
        return None
    some, core, group = evidence.excerpt, evidence.core, evidence.problem.group
    rest = tail_ratio(evidence, blamed) if blamed.any() else ratio
    squares = some.residual[some.without(blamed)] ** 2
    is_far = squares[squares > (5 * core) ** 2].sum() > _FAR_SHARE * squares.sum()
    # If the constants hardly narrow the pairs, the tails are rather background.
    is_broad = squares.sum() > (some.raw[some.without(blamed)] ** 2).sum() / 2
    # What a few wild channels do to their partners stays within the partners' own scatter.
    spoils = rest > _SPOILING / _HEAVY or (rest > 1 and (is_far or is_broad)) or ratio > 4
    in_group = np.bincount(group, evidence.fit.square) / np.bincount(group, evidence.fit.weight)
    doubted = spoils & (in_group > (_HEAVY * core) ** 2)[group]
    if blamed.any() and rest <= 1 and not doubted.any() and is_explained:
        return None
    return Finding(
        "heavy_tails",
        f"the residuals have heavy tails (standard deviation {evidence.amount(evidence.spread)}, "
        f"core {evidence.amount(core)}), which pull plain means off; use --robust",
        worst_first(doubted, evidence.variances),
    )


def imprecise(evidence: Evidence) -> Finding | None:
    fit, problem = evidence.fit, evidence.problem
    if fit.state.prior or evidence.spread < NEGLIGIBLE:  # shrinking does no harm
        return None
    errors = np.sqrt(fit.variance / fit.weight)
    error = math.sqrt(dot(errors, errors) / problem.size)
    scatter = math.sqrt(dot(fit.offsets, fit.offsets) / problem.fitted)
    # The fitted scatter includes the errors: below √2 times them, no calibration is as good.
    # Far below them, the pairs were corrected already, and the constants change nothing.
    if not 0.2 * error < scatter < math.sqrt(2) * error or error < 0.1 * evidence.spread:
        return None
    return Finding(
        "imprecise",
        f"the constants of {{channels}} are no better determined (typical error "
        f"{evidence.amount(error)}) than their own spread ({evidence.amount(scatter)}), so "
        "applying them may do harm; use --robust or more pairs",
        worst_first(math.sqrt(2) * errors > scatter, errors),
    )
