"""What earlier constants and a map say of the channels, in the form that the solver takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucal._backends.model import Curve
from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._base.words import some_of
from gpucal._data.calibration import Calibration, least_errors
from gpucal._data.channels import common_channels, find_channels
from gpucal._data.report_data import Layout
from gpucal._data.units import UnitMap
from gpucal._solver.solve import Given
from gpucal._solver.terms import KeptTerms


class PriorKnowledge(NamedTuple):
    """What is known of the channels before the fit."""

    start: Calibration | None = None
    # With the levels that are fitted.
    unit_map: UnitMap | None = None


def knowledge_by_channels(
    start: Calibration | None, layout: Layout
) -> Callable[[Array], PriorKnowledge]:
    """Given the channels, whose names may hold their units. A map is read at once."""
    if layout.map is None and not layout.levels:
        return lambda channels: PriorKnowledge(start)
    from gpucal._jobs.layout import unit_map, with_named_units
    from gpucal._reading.units import are_in_names

    if layout.map is not None:
        known = PriorKnowledge(start, unit_map(layout))
        return lambda channels: known
    if not are_in_names(layout.levels, layout.parts):
        raise InputError(
            "--levels and --only need --map, a table of each channel's units, unless they name "
            "columns of --column channel=BOARD,CHANNEL"
        )

    def by_names(channels: Array) -> PriorKnowledge:
        every = np.union1d(*common_channels([channels, start.channels])) if start else channels
        return PriorKnowledge(start, unit_map(with_named_units(layout, every)))

    return by_names


def solver_input(channels: Array, known: PriorKnowledge, keeps_terms: bool) -> Given:
    """What is known, with a value for each of the fit's channels."""
    start, units = known.start, None
    if known.unit_map:
        units = known.unit_map.units_of(channels)
        if (units < 0).all():
            raise InputError(
                f"{known.unit_map.source} has no channel in common with the pairs: it lists "
                f"{some_of(known.unit_map.channels, 3)}, and they have {some_of(channels, 3)}"
            )
    if start is None:
        return Given(np.full(len(channels), np.nan), units)
    rows = find_channels(start.channels, channels)
    if (rows < 0).all():
        raise InputError("the starting calibration has no channel in common with the pairs")
    offsets, kept = (
        np.where(rows >= 0, start.offsets[rows], np.nan),
        kept_terms(start if keeps_terms else None),
    )
    if kept.scales is not None:
        kept = kept._replace(scales=np.where(np.isnan(offsets), 1.0, kept.scales[rows]))
    errors = least_errors(start) if start.errors is None else np.nan_to_num(start.errors)
    return Given(offsets, units, kept, errors[rows])


def kept_terms(start: Calibration | None) -> KeptTerms:
    if start is None:
        return KeptTerms()
    if start.walk is None:
        return KeptTerms(speed=start.speed)
    return KeptTerms(Curve(start.walk.charges, start.walk.values), start.walk_scales, start.speed)
