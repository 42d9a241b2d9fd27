"""The ranges of axes and colours. They follow the well-measured channels, and those that moved."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucal._base.types import Floats
from gpucal._report.figure import DIVERGING
from gpucal._report.roster import Roster


def _well_measured(roster: Roster, values: Floats) -> Floats:
    """Or all that are known, if none is."""
    known = np.isfinite(values)
    chosen = known & roster.is_well_measured
    return values[chosen if chosen.any() else known]


def _moved(roster: Roster, values: Floats) -> Floats:
    moved = values[(roster.marks == "moved") & np.isfinite(values)]
    return np.quantile(moved, [0.05, 0.95]) if len(moved) > 20 else moved


def frame(roster: Roster, values: Floats) -> tuple[float, float]:
    """Channels a little beyond the usual ones are shown too, but far ones do not flatten them."""
    if not len(usual := _well_measured(roster, values)):
        return 0.0, 1.0
    low, high = np.quantile(usual, [0.01, 0.99] if len(usual) > 100 else [0, 1])
    reach = (high - low) / 2 or np.inf
    # A few sound channels that lie far out are worth seeing, and many are noise.
    far = usual[(usual < low - reach) | (usual > high + reach)]
    far = far[np.abs(far - (low + high) / 2) < 8 * reach] if len(far) <= 10 else far[:0]
    shown = np.r_[low - reach, high + reach, far, 1.1 * _moved(roster, values)]
    return max(shown.min(), np.nanmin(values)), min(shown.max(), np.nanmax(values))


def colour_range(roster: Roster, values: Floats) -> dict[str, Any]:
    moved = values[(roster.marks == "moved") & np.isfinite(values)]
    typical = np.median(moved, keepdims=True) if len(moved) else moved
    return colours_around(_well_measured(roster, values), typical)


def colours_around(values: Floats, moved: Floats) -> dict[str, Any]:
    """Grey at the median, and fully coloured at the largest values but a few, or at those moved."""
    known = values[np.isfinite(values)]
    middle = float(np.median(known)) if len(known) else 0.0
    reach = float(np.quantile(np.abs(known - middle), 0.99)) if len(known) else 0.0
    reach = float(np.fmax.reduce(np.abs(moved - middle), initial=reach)) or 1.0
    return {"colorscale": DIVERGING, "zmin": middle - reach, "zmax": middle + reach}
