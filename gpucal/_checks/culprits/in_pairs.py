"""The culprits behind what constants leave in pairs."""

from __future__ import annotations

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
from gpucal._checks.sample import core_width
from gpucal._checks.significance import LEAST_EFFECT
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.units import UnitMap

_SIGMAS = 5.0
# No error counts as less than this share of a pair's width: so little does no harm.
_HARMLESS = 0.002
# Most channels are off if they scatter by so many errors.
_ALL_OFF = 2.5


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
    """All goes by the channels of the constants. Only the ``live`` ones should have pairs."""
    channels, bar = constants.channels, significance_bar(_SIGMAS, len(live))
    everyone, hot = Lineup(channels, live, units), rates.hot()
    rows = find_channels(channels, left.evidence.problem.channels)
    fitted = find_channels(left.evidence.problem.channels, channels)

    def spread(values: Array, absent: float = 0) -> Array:
        return np.append(values, np.array(absent, values.dtype))[fitted]

    known, shifts = spread(left.known), spread(left.shifts, np.nan)
    wide = spread(too_wide(left.evidence, bar)) * ~np.isin(constants.status, NOISY)
    trusted = known & (hot + wide == 0)
    if constants.errors is None:  # then nothing says how far such a constant may be off
        trusted &= constants.status != "inherited"
    measured = Lineup(channels, trusted, units)
    # The constants have errors too: as stated, or else from the pairs that they were fitted on.
    both = np.sqrt(1 + (constants.pairs > 0) * spread(left.pairs) / np.maximum(constants.pairs, 1))
    errors = spread(left.errors, np.inf) * both
    if constants.errors is not None:
        errors = np.hypot(errors / both, np.nan_to_num(constants.errors))
    values, sizes = shifts[measured.rows], errors[measured.rows]
    excess = excess_of(np.diff(values) / np.hypot(sizes[1:], sizes[:-1]))
    errors = np.maximum(excess * errors, _HARMLESS * left.core)
    moves = list(find_moves(measured, shifts, errors, bar, amount))
    trusted[verdicts(moves, len(channels)) != "ok"] = False
    is_lone, *lone = _lone_moves(left, trusted[rows], both[rows], bar)
    for row in rows[is_lone]:
        alone = Lineup(channels, np.arange(len(channels)) == row, units)
        moves += find_moves(alone, spread(lone[0]), spread(lone[1]), bar, amount)

    sets = [fitted[move.rows] for move in moves]
    culprits = [
        *compress(moves, left.are_witnessed(sets, constants.pairs[rows], bar)),
        *rates.silent(everyone),
        *noisy_culprits(everyone, hot, wide, np.full(len(channels), "")),
    ]
    scatter = core_width(values) if len(values) else 0.0
    is_fault = excess > _ALL_OFF + 10 / max(len(values), 1) and scatter > LEAST_EFFECT * left.core
    errors = np.where(known, errors, np.nan)
    median = float(np.median(errors[known])) if known.any() else None
    return Blame(ranked(culprits), shifts, errors, median, scatter * is_fault)


def _lone_moves(
    left: Leftover, trusted: Array, factor: Floats, bar: float
) -> tuple[Array, Floats, Floats]:
    """Which channels stand out from their partners, with shifts and errors raised by ``factor``."""
    shifts, errors = left.against_partners(trusted)
    errors *= factor * excess_of((shifts / errors / factor)[trusted])
    errors = np.maximum(errors, _HARMLESS * left.core)
    pulls = np.abs(shifts) / errors * trusted
    return left.above_partners(pulls * (pulls > bar)), shifts, errors
