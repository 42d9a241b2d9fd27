"""A ``Mixture`` as the loop ``Evaluate`` takes it."""

from typing import Any

import numpy as np

from gpucal._backends.compiled.held import HeldPairs
from gpucal._backends.mixture import Mixture
from gpucal._machines.vectors import Vector


def mixture_fields(pairs: HeldPairs, mixture: Mixture, offsets: Vector) -> dict[str, Any]:
    machine, unit = pairs.machine, mixture.unit
    inputs = pairs.table(4, copies=1)
    inputs.fill(offsets, mixture.variance / unit, mixture.offset_variance / unit, mixture.odds)
    fields = {
        "s12": None if mixture.follows_s12 else pairs.column("s12"),
        "inputs": inputs.cells,
        "background": machine.vector(mixture.background * mixture.width, np.float32),
        **dict(zip(("core", "tail", "far_tail"), mixture.shares, strict=True)),
        "width": mixture.width,
        "least_variance": mixture.least_variance / unit,
    }
    if mixture.by_charge is not None:
        fields["by_charge"] = machine.vector(mixture.by_charge.factors, np.float32)
        fields["charge1"] = pairs.on_curve("by_charge", mixture.by_charge.bins, "q1")
        fields["charge2"] = pairs.on_curve("by_charge", mixture.by_charge.bins, "q2")
    if mixture.cross_talk is not None and mixture.spike is not None:
        fields["cross_talk"] = pairs.on_links("cross_talk", mixture.cross_talk, absent=0.0)
        fields["spike"] = pairs.on_curve("spike", mixture.spike)
    return fields
