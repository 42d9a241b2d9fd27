"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Literal

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels


@dataclass(frozen=True, eq=False)
class WalkCurve:
    """Time walk in ns against charge: linear between the knots and constant beyond them."""

    charges: Floats
    values: Floats
    errors: Floats | None = None

    def __call__(self, charge: Array) -> Floats:
        return np.asarray(np.interp(np.asarray(charge, np.float64), self.charges, self.values))


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Constants for each channel, sorted by channel: corrected time = time − offset.

    A channel without a constant has a NaN offset and group −1. In a calibration of kind
    ``"gain"`` the offsets and their errors are those of the gains' natural logarithms.
    """

    channels: Array
    offsets: Floats
    pairs: Array
    groups: Array
    status: Array
    errors: Floats | None = None
    kind: Literal["time", "gain"] = "time"
    converged: bool = True
    walk: WalkCurve | None = None
    walk_scales: Floats | None = None
    # Distance unit per ns, when fitted.
    speed: float | None = None
    # The largest change of any offset in each iteration.
    history: Floats = field(default_factory=lambda: np.empty(0))
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    summary: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"<Calibration of {self.kind}: {len(self.channels):,} channels, {verdict}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the constants."""
        return tuple(self.summary.get("warnings", ()))

    @property
    def gains(self) -> Floats:
        """Relative gains: corrected charge = charge / gain."""
        if self.kind != "gain":
            raise AttributeError("a time calibration has no gains")
        return np.exp(self.offsets)

    def correction(self, channel: Array, charge: Array | None = None) -> Floats:
        """What to subtract from each hit: offset plus walk, or NaN where there is no constant."""
        return self._correction_at(find_channels(self.channels, channel), charge)

    def _correction_at(self, rows: Array, charge: Array | None) -> Floats:
        total: Floats = np.where(rows >= 0, self.offsets[rows], np.nan)
        if self.walk is None:
            return total
        if charge is None:
            raise InputError("this calibration has a time-walk curve, so it needs each charge")
        scale = 1.0 if self.walk_scales is None else self.walk_scales[rows]
        return total + scale * self.walk(charge)

    def save(self, path: str | PathLike[str]) -> None:
        """Write ``.json`` (everything), or ``.csv``, ``.parquet`` or ``.root`` (the table)."""
        from gpucal._store.files import save

        save(self, path)
