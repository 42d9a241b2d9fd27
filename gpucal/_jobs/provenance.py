"""What a calibration records of its making, and what a later command is told about that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from gpucal._data.calibration import Calibration
from gpucal._data.clock import Clock


def with_paths(result: Calibration, map: Any) -> Calibration:
    """With the map's path, and the folder that it and the detector's are relative to."""
    stored = {
        **result.settings,
        **({"map": fspath(map)} if isinstance(map, str | PathLike) else {}),
    }
    if any(isinstance(stored.get(key), str) for key in ("map", "detector")):
        stored["folder"] = str(Path.cwd())
    return replace(result, settings=stored)


def clock_warnings(calibration: Calibration, choices: Mapping[str, Any], clock: Clock) -> list[str]:
    """``choices`` and ``clock`` are those of the data at hand, whose table may state its unit."""
    unit, period = (calibration.settings.get(key) for key in ("time_unit", "period"))
    lacks_unit = unit not in (None, "ns", 1) and "time_unit" not in choices and clock.unit == 1
    lacking = [f"--time-unit {unit}"] * lacks_unit
    if isinstance(period, int | float) and "period" not in choices:
        lacking.append(f"--period {period:.17g}")
    text = (
        f"the calibration was made with {' and '.join(lacking)}, which this command lacks"
        + ", so it reads the times as ns" * lacks_unit
        + ". If these data are alike, add that, or give the calibration to --settings"
    )
    return [text] * bool(lacking)
