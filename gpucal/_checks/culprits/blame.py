"""All culprits, from residuals or from the shifts between two calibrations."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import amount
from gpucal._checks.culprits.culprit import Culprit, ranked
from gpucal._checks.culprits.leftover import Leftover
from gpucal._checks.culprits.lineup import Lineup
from gpucal._checks.culprits.moves import find_moves, significance_bar
from gpucal._checks.culprits.rates import Rates, noisy_culprits
from gpucal._checks.evidence import core_width
from gpucal._data.calibration import Calibration
from gpucal._data.units import UnitMap

_SIGMAS = 5.0
# No error counts as less than this share of a pair's width: so little does no harm.
_HARMLESS = 0.002
# Most channels are off if they scatter by so many errors, and by this share of a pair's width.
_ALL_OFF, _MATTERS = 2.5, 0.1
# The statuses that say a channel's own residuals are wrong.
_NOISY = ("wide", "two_peaks")
_MANY = 1e6


class Blame(NamedTuple):
    culprits: list[Culprit]
    shifts: Floats
    errors: Floats
    median_error: float | None
    # How far the typical channel is off, if that is a fault; else zero.
    general_scatter: float


def blame_residuals(
    left: Leftover, constants: Calibration, seen: Array, units: UnitMap | None
) -> Blame:
    """``seen`` counts each channel's pairs."""
    channels, live = constants.channels, np.isfinite(constants.offsets)
    bar, rates = significance_bar(_SIGMAS, len(channels)), Rates(seen, constants.pairs, live)
    everyone, hot = Lineup(channels, live, units), rates.hot()
    wide = left.too_wide(bar) * ~np.isin(constants.status, _NOISY)

    measured = Lineup(channels, left.known & (hot + wide == 0), units)
    errors = np.hypot(left.errors, _errors_of(constants, left))
    errors = np.maximum(errors, _HARMLESS * left.core)
    # Real pairs are seldom as independent as the errors assume. Neighbours show by how much.
    shifts, sizes = left.shifts[measured.rows], errors[measured.rows]
    steps = np.diff(shifts) / np.hypot(sizes[1:], sizes[:-1])
    excess = max(core_width(steps), 1.0) if len(steps) > 2 else 1.0
    errors = left.believable(excess * errors, constants.pairs)

    culprits = [
        *find_moves(measured, left.shifts, errors, bar, amount),
        *rates.silent(everyone),
        *noisy_culprits(everyone, hot, wide, np.full(len(channels), "")),
    ]
    scatter = core_width(shifts) if len(shifts) else 0.0
    is_fault = excess > _ALL_OFF + 10 / max(len(steps), 1) and scatter > _MATTERS * left.core
    errors = np.where(left.known, errors, np.nan)
    median = float(np.median(errors[left.known])) if left.known.any() else None
    return Blame(ranked(culprits), left.shifts, errors, median, scatter * is_fault)


def _errors_of(constants: Calibration, left: Leftover) -> Floats:
    """As stated, or else from the number of pairs that each constant was fitted on."""
    if constants.errors is not None:
        return np.nan_to_num(constants.errors)
    share = np.where(constants.pairs > 0, left.pairs / np.maximum(constants.pairs, 1), 0)
    return np.asarray(left.errors * np.sqrt(share))


def blame_shifts(
    old: Calibration,
    new: Calibration,
    in_new: Array,
    shifts: Floats,
    errors: Floats,
    sigmas: float,
    units: UnitMap | None,
) -> list[Culprit]:
    """The arrays go by the old channels. ``in_new`` is −1 where either has no constant."""
    channels, live, common = old.channels, np.isfinite(old.offsets), in_new >= 0
    now = np.where(common, new.pairs[in_new], 0)
    is_counted = (old.pairs[live] > 0).all() and now.any()
    # Without counts, all that shows is that a channel lost its constant.
    rates = Rates(now, old.pairs, live) if is_counted else Rates(common * _MANY, live * _MANY, live)
    everyone, hot, status = Lineup(channels, live, units), rates.hot(), new.status[in_new]
    odd = np.where(common & np.isin(status, _NOISY) & ~np.isin(old.status, _NOISY), status, "")

    measured = Lineup(channels, common & (hot == 0) & (odd == ""), units)
    bar, worded = significance_bar(sigmas, len(channels)), partial(amount, kind=new.kind)
    culprits = [
        *find_moves(measured, shifts, errors, bar, worded),
        *rates.silent(everyone, "" if is_counted else "lost the constant"),
        *noisy_culprits(everyone, hot, np.zeros(len(channels)), odd),
    ]
    return ranked(culprits)
