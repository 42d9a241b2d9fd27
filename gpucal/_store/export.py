"""Converting a stored calibration, to another of our formats or to correctionlib's."""

import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np

from gpucal import __version__
from gpucal._base.errors import InputError
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._formats.outputs import atomic_outputs, check_outputs, suffix_of
from gpucal._store.files import CALIBRATION_SUFFIXES, check_holds, doubts, load, write_calibration


def export_calibration(
    source: Path, output: Path, *, correctionlib: bool = False, without_walk: bool = False
) -> dict[str, Any]:
    """Write the output, and return a summary."""
    suffixes = (".json", ".gz") if correctionlib else CALIBRATION_SUFFIXES
    check_outputs([output], inputs=[source], suffixes=suffixes)
    calibration = load(source)
    channels, warnings = len(calibration.channels), doubts(calibration)
    if correctionlib:
        if left_out := int(np.isnan(calibration.offsets).sum()):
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


def as_correctionlib(calibration: Calibration) -> dict[str, Any]:
    """Schema v2, with no default: asking for a channel without a constant is an error."""
    known, gain = ~np.isnan(calibration.offsets), calibration.kind == "gain"
    ids = calibration.channels[known]
    # correctionlib's integers have 32 bits.
    narrow = ids.dtype.kind != "U" and -(2**31) <= int(ids.min()) <= int(ids.max()) < 2**31
    keys = (ids if narrow else ids.astype(str)).tolist()
    values = (calibration.gains if gain else calibration.offsets)[known].tolist()
    inputs = [{"name": "channel", "type": "int" if narrow else "string"}]
    formulas = {}
    if calibration.walk is not None:
        inputs.append({"name": "charge", "type": "real"})
        expression = f"[0]+[1]*({_as_formula(calibration.walk)})"
        formula = {"expression": expression, "parser": "TFormula", "variables": ["charge"]}
        formulas = {"generic_formulas": [{"nodetype": "formula", **formula}]}
        scales = calibration.walk_scales
        values = [
            {"nodetype": "formularef", "index": 0, "parameters": [offset, float(scale)]}
            for offset, scale in zip(
                values, np.ones(len(ids)) if scales is None else scales[known], strict=True
            )
        ]
    name = "gain" if gain else "offset"
    meaning = (
        "Relative gain, without unit: corrected charge = charge / gain."
        if gain
        else f"Time offset{' and walk' * bool(formulas)} in ns: corrected time = time - offset."
    )
    content = [{"key": key, "value": value} for key, value in zip(keys, values, strict=True)]
    correction = {
        "name": "gain" if gain else "time_offset",
        "description": " ".join([meaning, *(f"Warning: {text}." for text in doubts(calibration))]),
        "version": 1,
        "inputs": inputs,
        "output": {"name": name, "type": "real", "description": meaning},
        **formulas,
        "data": {"nodetype": "category", "input": "channel", "content": content},
    }
    description = f"From gpucal {__version__}. {meaning}"
    return {"schema_version": 2, "description": description, "corrections": [correction]}


def _as_formula(walk: WalkCurve) -> str:
    """The curve as a sum of ramps, one between each two knots."""
    knots, slopes = walk.charges.tolist(), (np.diff(walk.values) / np.diff(walk.charges)).tolist()
    ramps = [
        f"({slope!r})*(min(max(x,({low!r})),({high!r}))-({low!r}))"
        for slope, low, high in zip(slopes, knots, knots[1:], strict=False)
    ]
    return "+".join([f"({float(walk.values[0])!r})", *ramps])
