"""All culprits, from residuals or from the shifts between two calibrations."""

from __future__ import annotations

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import amount
from gpucal._checks.culprits.culprit import Culprit, ranked, verdicts
from gpucal._checks.culprits.leftover import Leftover
from gpucal._checks.culprits.lineup import Lineup
from gpucal._checks.culprits.moves import find_moves, significance_bar
from gpucal._checks.culprits.rates import Rates, noisy_culprits
from gpucal._checks.culprits.widths import too_wide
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
# The pairs that a channel is taken to have had, where a table does not say.
_MANY = 1e6
# Errors are found by sampling, to about this share. They show a width from so many pairs on.
_ERROR_OF_ERRORS, _PAIRS_FOR_A_WIDTH, _WIDENED = 0.06, 30, 1.5


class Blame(NamedTuple):
    culprits: list[Culprit]
    shifts: Floats
    errors: Floats
    median_error: float | None
    # How far the typical channel is off, if that is a fault; else zero.
    general_scatter: float


def blame_residuals(
    left: Leftover, constants: Calibration, seen: Array, excluded: Array, units: UnitMap | None
) -> Blame:
    """``seen`` counts each channel's pairs. The ``excluded`` were left out on purpose."""
    channels, live = constants.channels, np.isfinite(constants.offsets) & ~excluded
    bar, rates = significance_bar(_SIGMAS, len(channels)), Rates(seen, constants.pairs, live)
    everyone, hot = Lineup(channels, live, units), rates.hot()
    wide = too_wide(left, bar) * ~np.isin(constants.status, _NOISY)

    trusted = left.known & (hot + wide == 0)
    if constants.errors is None:  # then nothing says how far such a constant may be off
        trusted &= constants.status != "inherited"
    measured = Lineup(channels, trusted, units)
    # The constants have errors too: as stated, or else from the pairs that they were fitted on.
    both = np.sqrt(1 + (constants.pairs > 0) * left.pairs / np.maximum(constants.pairs, 1))
    errors = left.errors * both
    if constants.errors is not None:
        errors = np.hypot(left.errors, np.nan_to_num(constants.errors))
    shifts, sizes = left.shifts[measured.rows], errors[measured.rows]
    excess = _excess(np.diff(shifts) / np.hypot(sizes[1:], sizes[:-1]))
    errors = np.maximum(excess * errors, _HARMLESS * left.core)
    moves = list(find_moves(measured, left.shifts, errors, bar, amount))
    trusted[verdicts(moves, len(channels)) != "ok"] = False
    local, local_errors = left.against_partners(trusted)
    local_errors *= both * _excess((local / local_errors / both)[trusted])
    local_errors = np.maximum(local_errors, _HARMLESS * left.core)
    pulls = np.abs(local) / local_errors * trusted
    for row in np.flatnonzero(left.above_partners(pulls * (pulls > bar))):
        alone = Lineup(channels, np.arange(len(channels)) == row, units)
        moves += find_moves(alone, local, local_errors, bar, amount)

    culprits = [
        *compress(moves, left.are_witnessed([move.rows for move in moves], constants.pairs, bar)),
        *rates.silent(everyone),
        *noisy_culprits(everyone, hot, wide, np.full(len(channels), "")),
    ]
    scatter = core_width(shifts) if len(shifts) else 0.0
    is_fault = excess > _ALL_OFF + 10 / max(len(shifts), 1) and scatter > _MATTERS * left.core
    errors = np.where(left.known, errors, np.nan)
    median = float(np.median(errors[left.known])) if left.known.any() else None
    return Blame(ranked(culprits), left.shifts, errors, median, scatter * is_fault)


def _excess(pulls: Floats) -> float:
    """Real pairs are seldom as independent as errors assume. Most channels show by how much."""
    return max(core_width(pulls), 1.0) if len(pulls) > 2 else 1.0


def blame_shifts(
    old: Calibration,
    new: Calibration,
    in_new: Array,
    shifts: Floats,
    errors: Floats,
    excluded: Array,
    sigmas: float,
    units: UnitMap | None,
) -> list[Culprit]:
    """The arrays go by the old channels. ``in_new`` is −1 where either has no constant."""
    channels, live, common = old.channels, np.isfinite(old.offsets) & ~excluded, in_new >= 0
    now = np.where(common, new.pairs[in_new], 0)
    is_counted = old.pairs.any() and now.any()
    # Without counts, all that shows is that a channel lost its constant.
    rates = Rates(now, old.pairs, live) if is_counted else Rates(common * _MANY, live * _MANY, live)
    everyone, hot, status = Lineup(channels, live, units), rates.hot(), new.status[in_new]
    was_noisy = np.isin(old.status, _NOISY)
    # Where many were marked before, as in a plain fit of accidentals, such marks come and go.
    is_telling = np.count_nonzero(was_noisy) <= max(2, len(channels) / 100)
    odd = np.where(common & np.isin(status, _NOISY) & ~was_noisy & is_telling, status, "")

    bar, worded = significance_bar(sigmas, len(channels)), partial(amount, kind=new.kind)
    wide = _widened(old, new, in_new, bar)

    silent = list(rates.silent(everyone, "" if is_counted else "lost the constant"))
    is_sound = (verdicts(silent, len(channels)) == "ok") & (hot + wide == 0) & (odd == "")
    measured = Lineup(channels, common & is_sound, units)
    culprits = [
        *find_moves(measured, shifts, errors, bar, worded),
        *silent,
        *noisy_culprits(everyone, hot, wide, odd),
    ]
    return ranked(culprits)


def _widened(old: Calibration, new: Calibration, in_new: Array, bar: float) -> Floats:
    """By how much more than the usual a channel's error grew for as many pairs, if by much.

    In a plain fit, a few accidentals would do that too, or a wide partner.
    """
    is_robust = old.settings.get("robust") and new.settings.get("robust")
    if old.errors is None or new.errors is None or not is_robust:
        return np.zeros(len(old.channels))
    pairs, errors = new.pairs[in_new], new.errors[in_new]
    is_sure = (in_new >= 0) & (np.minimum(pairs, old.pairs) >= _PAIRS_FOR_A_WIDTH)
    is_sure &= (old.errors > 0) & (errors > 0)
    ratio, rows = np.zeros(len(pairs)), np.flatnonzero(is_sure)
    if len(rows):
        pairs, earlier = pairs[rows], old.pairs[rows]
        growth = np.log(errors[rows] / old.errors[rows] * np.sqrt(pairs / earlier))
        growth -= np.median(growth)
        noise = np.sqrt(1 / pairs + 1 / earlier + _ERROR_OF_ERRORS**2)
        is_wide = (growth > np.log(_WIDENED)) & (growth > bar * noise * _excess(growth / noise))
        ratio[rows] = is_wide * np.exp(growth)
    return ratio
