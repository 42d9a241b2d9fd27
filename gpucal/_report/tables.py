"""The rows of each result, as columns by name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpucal._base.types import Array
from gpucal._checks.culprits.culprit import verdicts
from gpucal._data.channels import common_channels, find_channels

if TYPE_CHECKING:
    from gpucal._data.calibration import Calibration
    from gpucal._jobs.compare import Comparison
    from gpucal._jobs.inspect import Inspection
    from gpucal._jobs.pairs import Pairs
    from gpucal._jobs.validate import Validation


def calibration(result: Calibration) -> dict[str, Array]:
    from gpucal._store.table_format import constants_table

    return constants_table(result)


def validation(result: Validation) -> dict[str, Array]:
    return {
        "channel": result.channels,
        "pairs": result.pairs,
        "shift": result.shifts,
        "error": result.errors,
        "verdict": result.verdicts,
    }


def comparison(result: Comparison) -> dict[str, Array]:
    """A row for each channel that has a constant in either calibration."""
    old, new = result._old, result._new
    known = [one.channels[np.isfinite(one.offsets)] for one in (old, new)]
    channels = np.union1d(*common_channels(known))

    def spread(own: Array, values: Array, absent: object = np.nan) -> Array:
        rows = find_channels(own, channels)
        return np.where(rows >= 0, values[rows], np.array(absent))

    before, after = (
        spread(one.channels, one.offsets if one.kind == "time" else one.gains) for one in (old, new)
    )
    shifts = spread(result.channels, result.shifts)
    verdict = spread(old.channels, verdicts(result._culprits, len(old.channels)), "ok")
    beyond = spread(result.channels, result.moved, False)
    beyond &= np.abs(shifts) > (np.inf if (limit := result.summary["threshold"]) is None else limit)
    others = {"appeared": np.isnan(before), "vanished": np.isnan(after), "beyond_threshold": beyond}
    return {
        "channel": channels,
        "old": before,
        "new": after,
        "shift": shifts,
        "error": spread(result.channels, result.errors),
        "verdict": np.select([verdict != "ok", *others.values()], [verdict, *others], "ok"),
        "status": spread(new.channels, new.status, "dead"),
    }


def inspection(result: Inspection) -> dict[str, Array]:
    return {"channel": result.channels, "pairs": result.pairs, "group": result.groups}


def pairs(held: Pairs) -> dict[str, Array]:
    ends = {"ch1": held.channels[held.first], "ch2": held.channels[held.second]}
    return {**ends, "delta": held.delta, **held.columns}
