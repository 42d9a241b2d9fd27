"""The culprits behind what constants leave in pairs."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import amount
from gpucal._checks.culprits.culprit import Culprit, ranked, verdicts
from gpucal._checks.culprits.leftover import Leftover
from gpucal._checks.culprits.lineup import Lineup
from gpucal._checks.culprits.moves import excess_of, find_moves, significance_bar
from gpucal._checks.culprits.rates import NOISY, Rates, noisy_culprits
from gpucal._checks.culprits.widths import too_wide
from gpucal._checks.evidence import core_width
from gpucal._data.calibration import Calibration
from gpucal._data.units import UnitMap

_SIGMAS = 5.0
# No error counts as less than this share of a pair's width: so little does no harm.
_HARMLESS = 0.002
# Most channels are off if they scatter by so many errors, and by this share of a pair's width.
_ALL_OFF, _MATTERS = 2.5, 0.1


class Blame(NamedTuple):
    culprits: list[Culprit]
    shifts: Floats
    errors: Floats
    median_error: float | None
    # How far the typical channel is off, if that is a fault; else zero.
    general_scatter: float


def blame_residuals(
    left: Leftover, constants: Calibration, rates: Rates, live: Array, units: UnitMap | None
) -> Blame:
    """Only the ``live`` channels are expected to have pairs."""
    channels, bar = constants.channels, significance_bar(_SIGMAS, len(live))
    everyone, hot = Lineup(channels, live, units), rates.hot()
    wide = too_wide(left, bar) * ~np.isin(constants.status, NOISY)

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
    excess = excess_of(np.diff(shifts) / np.hypot(sizes[1:], sizes[:-1]))
    errors = np.maximum(excess * errors, _HARMLESS * left.core)
    moves = list(find_moves(measured, left.shifts, errors, bar, amount))
    trusted[verdicts(moves, len(channels)) != "ok"] = False
    moves += _lone_moves(left, channels, trusted, both, bar, units)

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


def _lone_moves(
    left: Leftover,
    channels: Array,
    trusted: Array,
    factor: Floats,
    bar: float,
    units: UnitMap | None,
) -> Iterator[Culprit]:
    """Single channels that stand out from their partners. ``factor`` raises their errors."""
    shifts, errors = left.against_partners(trusted)
    errors *= factor * excess_of((shifts / errors / factor)[trusted])
    errors = np.maximum(errors, _HARMLESS * left.core)
    pulls = np.abs(shifts) / errors * trusted
    for row in np.flatnonzero(left.above_partners(pulls * (pulls > bar))):
        alone = Lineup(channels, np.arange(len(channels)) == row, units)
        yield from find_moves(alone, shifts, errors, bar, amount)
