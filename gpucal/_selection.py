"""Which rows of the optional columns a fit can use."""

import numpy as np

from gpucal._errors import InputError
from gpucal._pairs import Pairs

_LABELS = {"q": "non-finite charge", "d": "non-finite distance"}
# Weights are held as float32, and are multiplied by squared residuals.
_WEIGHTS = 1e-30, 1e30


def usable_pairs(pairs: Pairs, need: tuple[str, ...]) -> Pairs:
    """Without rows that lack a needed value or have no weight, which are counted."""
    where = f"{', '.join(pairs.inputs)}: " if pairs.inputs else ""
    if missing := [name for name in need if name not in pairs.columns and len(pairs)]:
        raise InputError(f"{where}this needs the columns {', '.join(missing)} of the pairs")
    for name in need if len(pairs) else ():
        pairs = pairs._keep(np.isfinite(pairs.columns[name]), _LABELS[name[0]])
    if "weight" not in pairs.columns:
        return pairs
    pairs = pairs._keep(np.isfinite(pairs.columns["weight"]), "non-finite weight")
    pairs = pairs._keep(pairs.columns["weight"] != 0, "zero weight")
    weight = pairs.columns["weight"]
    if len(wrong := np.flatnonzero((weight < _WEIGHTS[0]) | (weight > _WEIGHTS[1]))):
        first, second = pairs.channels[[pairs.first[wrong[0]], pairs.second[wrong[0]]]]
        raise InputError(
            f"{where}a pair of channels {first} and {second} has weight {weight[wrong[0]]:g}; "
            f"weights must be zero or from {_WEIGHTS[0]:g} to {_WEIGHTS[1]:g}"
        )
    return pairs
