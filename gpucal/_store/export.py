"""Converting a stored calibration, to another of our formats or to correctionlib's."""

import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._data.calibration import every_stretch
from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
from gpucal._store.correctionlib import as_correctionlib
from gpucal._store.files import CALIBRATION_SUFFIXES, check_holds, doubts, load, write_calibration


def export_calibration(
    source: Path,
    output: Path,
    *,
    correctionlib: bool = False,
    without_walk: bool = False,
    at: Any = None,
) -> dict[str, Any]:
    """Write the output, and return a summary."""
    suffixes = (".json", ".gz") if correctionlib else CALIBRATION_SUFFIXES
    check_outputs([output], inputs=[source], suffixes=suffixes)
    calibration = load(source) if at is None else load(source).at(at)
    channels, warnings = len(calibration.channels), doubts(calibration)
    if correctionlib:
        constants = every_stretch(calibration)
        if left_out := channels - len(np.unique(constants.rows[~np.isnan(constants.offsets)])):
            warnings.append(f"channels without a constant are left out: {left_out:,}")
        channels -= left_out
    elif calibration.walk is not None and suffix_of(output) != ".json":
        cause = f"{output} cannot hold the time-walk curve of {source}"
        if not without_walk:
            raise InputError(f"{cause}: use --correctionlib, or --without-walk to leave it out")
        warnings.append(f"{cause}, so its offsets alone are not the whole correction")
    else:
        warnings += check_holds([output], walk=False, speed=calibration.speed is not None)
    with atomic_outputs([output]) as (draft,):
        if correctionlib:
            text = json.dumps(as_correctionlib(calibration), allow_nan=False).encode()
            draft.write_bytes(gzip.compress(text) if suffix_of(output) == ".gz" else text)
        else:
            write_calibration(calibration, draft)
    return {"channels": channels, "output": str(output), "warnings": warnings}
