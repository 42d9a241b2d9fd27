"""Converting a stored calibration, to another of our formats or to correctionlib's."""

import gzip
import json
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._data.calibration import Calibration, every_stretch
from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
from gpucal._formats.table import PathName
from gpucal._store.correctionlib import as_correctionlib
from gpucal._store.files import (
    CALIBRATION_SUFFIXES,
    as_calibration,
    check_holds,
    doubts,
    name_of,
    write_calibration,
)


def export(
    calibration: Calibration | PathName,
    output: PathName,
    *,
    correctionlib: bool = False,
    without_walk: bool = False,
    at: Any = None,
) -> dict[str, Any]:
    """Write a calibration in the format of the output's extension, or as correctionlib's JSON.

    ``at`` takes the constants of one run or time. A table cannot hold a time-walk curve, so it
    then needs ``without_walk``. Returns the summary.
    """
    suffixes = (".json", ".gz") if correctionlib else CALIBRATION_SUFFIXES
    inputs = [] if isinstance(calibration, Calibration) else [calibration]
    check_outputs([output], inputs=inputs, suffixes=suffixes)
    source, calibration = name_of(calibration), as_calibration(calibration)
    calibration = calibration if at is None else calibration.at(at)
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
