"""The culprits behind the differences of two calibrations."""

from __future__ import annotations

from functools import partial

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import amount
from gpucal._checks.culprits.culprit import Culprit, ranked, verdicts
from gpucal._checks.culprits.lineup import Lineup
from gpucal._checks.culprits.moves import excess_of, find_moves, significance_bar
from gpucal._checks.culprits.rates import NOISY, Rates, noisy_culprits
from gpucal._checks.culprits.together import Rigid
from gpucal._data.calibration import Calibration, latest
from gpucal._data.units import UnitMap

# The pairs that a channel is taken to have had, where a table does not say.
_MANY = 1e6
# Errors are found by sampling, to about this share. They show a width from so many pairs on.
_ERROR_OF_ERRORS, _PAIRS_FOR_A_WIDTH, _WIDENED = 0.06, 30, 1.5


def blame_shifts(
    old: Calibration,
    new: Calibration,
    in_new: Array,
    shifts: Floats,
    errors: Floats,
    excluded: Array,
    sigmas: float,
    units: UnitMap | None,
    rigid: Rigid | None,
) -> list[Culprit]:
    """The arrays go by the old channels. ``in_new`` is −1 where either has no constant."""
    earlier, now, old, new = old.pairs, new.pairs[in_new], latest(old), latest(new)
    channels, live, common = old.channels, np.isfinite(old.offsets) & ~excluded, in_new >= 0
    now = now * common
    is_counted = earlier.any() and now.any()
    # Without counts, all that shows is that a channel lost its constant.
    rates = Rates(now, earlier, live) if is_counted else Rates(common * _MANY, live * _MANY, live)
    everyone, hot, status = Lineup(channels, live, units), rates.hot(), new.status[in_new]
    was_noisy = np.isin(old.status, NOISY)
    # Where many were marked before, as in a plain fit of accidentals, such marks come and go.
    is_telling = np.count_nonzero(was_noisy) <= max(2, len(channels) / 100)
    odd = np.where(common & np.isin(status, NOISY) & ~was_noisy & is_telling, status, "")

    bar, worded = significance_bar(sigmas, len(channels)), partial(amount, kind=new.kind)
    # A kept channel's error says nothing about its new pairs.
    wide = _widened(old, new, in_new, bar) * (rigid is None)

    silent = list(rates.silent(everyone, "" if is_counted else "lost the constant"))
    is_sound = (verdicts(silent, len(channels)) == "ok") & (hot + wide == 0) & (odd == "")
    measured = Lineup(channels, common & is_sound & (rigid.blocks < 0 if rigid else True), units)
    culprits = [
        *(rigid._replace(errors=errors).moves(channels, shifts, sigmas, units) if rigid else ()),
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
        is_wide = (growth > np.log(_WIDENED)) & (growth > bar * noise * excess_of(growth / noise))
        ratio[rows] = is_wide * np.exp(growth)
    return ratio
