"""A calibration in correctionlib's schema v2. Asking where there is no constant is an error."""

from itertools import pairwise
from typing import Any

import numpy as np

from gpucal import __version__
from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.calibration import Calibration, WalkCurve, every_stretch
from gpucal._data.intervals import Intervals
from gpucal._store.files import doubts


def as_correctionlib(calibration: Calibration) -> dict[str, Any]:
    gain, walk, intervals = calibration.kind == "gain", calibration.walk, calibration.intervals
    constants = every_stretch(calibration)
    values = (np.exp(constants.offsets) if gain else constants.offsets).tolist()
    nodes: list[Any] = [None if value != value else value for value in values]
    known = np.unique(constants.rows[~np.isnan(constants.offsets)])
    ids = calibration.channels[known]
    inputs = [{"name": "channel", "type": "int" if _narrow(ids) else "string"}]
    formulas = {}
    if walk is not None:
        inputs.append({"name": "charge", "type": "real"})
        expression = f"[0]+[1]*({_as_formula(walk)})"
        formula = {"expression": expression, "parser": "TFormula", "variables": ["charge"]}
        formulas = {"generic_formulas": [{"nodetype": "formula", **formula}]}
        scales = calibration.walk_scales
        scales = np.ones(len(nodes)) if scales is None else scales[constants.rows]
        nodes = [
            None
            if offset is None
            else {"nodetype": "formularef", "index": 0, "parameters": [offset, scale]}
            for offset, scale in zip(nodes, scales.tolist(), strict=True)
        ]
    if intervals is not None:
        axis = _Axis(intervals)
        inputs.append({"name": axis.name, "type": "int" if axis.whole else "real"})
        low, high = axis.low[constants.starts], axis.high[constants.ends(len(intervals))]
        heads = np.flatnonzero(constants.starts == 0).tolist()
        spans = [slice(*span) for span in pairwise([*heads, len(nodes)])]
        nodes = [axis.pick(nodes[span], low[span], high[span]) for span in spans]
    keys = (ids if _narrow(ids) else ids.astype(str)).tolist()
    content = [{"key": key, "value": nodes[row]} for key, row in zip(keys, known, strict=True)]
    data = {"nodetype": "category", "input": "channel", "content": content}
    if intervals is not None:
        data = axis.binning([axis.low[0], axis.high[-1]], [data])
    meaning = (
        "Relative gain, without unit: corrected charge = charge / gain."
        if gain
        else f"Time offset{' and walk' * bool(formulas)} in ns: corrected time = time - offset."
    )
    correction = {
        "name": "gain" if gain else "time_offset",
        "description": " ".join([meaning, *(f"Warning: {text}." for text in doubts(calibration))]),
        "version": 1,
        "inputs": inputs,
        "output": {"name": "gain" if gain else "offset", "type": "real", "description": meaning},
        **formulas,
        "data": data,
    }
    description = f"From gpucal {__version__}. {meaning}"
    return {"schema_version": 2, "description": description, "corrections": [correction]}


class _Axis:
    """The intervals as correctionlib's bins, which hold their low edge and not their high one."""

    def __init__(self, intervals: Intervals) -> None:
        column, first, last = intervals.column, intervals.first, intervals.last
        self.name = f"by_{column}" if column in ("channel", "charge") else column
        self.whole = _narrow(first) and _narrow(last)
        self.low, last = first.astype(np.float64), last.astype(np.float64)
        self.high = np.maximum(np.nextafter(last, np.inf), last + (first.dtype.kind != "f"))
        self.high[:-1] = np.minimum(self.high[:-1], self.low[1:])
        if (self.high <= self.low).any():
            raise InputError(
                f"correctionlib's 64-bit floats cannot tell these values of {column} apart: "
                "export a table instead"
            )

    def pick(self, nodes: list[Any], low: Floats, high: Floats) -> Any:
        """One node that gives each of a channel's nodes in its range, and fails elsewhere."""
        if len(nodes) == 1:
            return nodes[0]
        # The schema has no node that fails, but a binning fails outside its edges.
        failing = self.binning([self.high[-1], 2 * abs(self.high[-1]) + 1], [0.0])
        edges, content = [low[0]], []
        for node, start, stop in zip(nodes, low, high, strict=True):
            if start > edges[-1]:
                edges.append(start)
                content.append(failing)
            edges.append(stop)
            content.append(failing if node is None else node)
        return self.binning(edges, content)

    def binning(self, edges: list[Any], content: list[Any]) -> dict[str, Any]:
        bins = {"edges": [*map(float, edges)], "content": content, "flow": "error"}
        return {"nodetype": "binning", "input": self.name, **bins}


def _narrow(values: Array) -> bool:
    """Whether they fit correctionlib's integers, which have 32 bits."""
    return values.dtype.kind in "iu" and -(2**31) <= int(values.min()) <= int(values.max()) < 2**31


def _as_formula(walk: WalkCurve) -> str:
    """The curve as a sum of ramps, one between each two knots."""
    knots, slopes = walk.charges.tolist(), (np.diff(walk.values) / np.diff(walk.charges)).tolist()
    ramps = [
        f"({slope!r})*(min(max(x,({low!r})),({high!r}))-({low!r}))"
        for slope, low, high in zip(slopes, knots, knots[1:], strict=False)
    ]
    return "+".join([f"({float(walk.values[0])!r})", *ramps])
