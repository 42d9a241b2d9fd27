"""The charges of pairs, and θ: the logarithm of the ratio that their means should have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.pairs import PackedPairs

# The upper quartile of χ² with one degree of freedom.
_UPPER_QUARTILE = 1.323


class Charges(NamedTuple):
    q1: Floats
    q2: Floats
    theta: Floats
    # 1/N₁ + 1/N₂, for channels with so many pairs: about the share of a residual that θ takes up.
    leverage: Floats
    # The two channels' rows among the gains.
    first: Array
    second: Array

    def select(self, rows: Array) -> Charges:
        return Charges(*(column[rows] for column in self))

    def lit(self) -> Charges:
        return self.select((self.q1 > 0) & (self.q2 > 0))

    def log_residuals(self) -> Floats:
        return np.asarray(np.log(self.q1 / self.q2) - self.theta)


@dataclass(frozen=True)
class Guess:
    """Gains and an attenuation length, as far as they are known."""

    gains: Calibration
    attenuation: float | None

    def rows(self, pairs: PackedPairs) -> tuple[Array, Array]:
        rows = find_channels(self.gains.channels, pairs.channels)
        return rows[pairs.first], rows[pairs.second]

    def links(self, pairs: PackedPairs) -> Array:
        """The pairs whose two gains can be compared."""
        first, second = self.rows(pairs)
        groups = self.gains.groups
        return np.asarray((first >= 0) & (second >= 0) & (groups[first] == groups[second]))

    def charges(self, pairs: PackedPairs) -> Charges:
        first, second = self.rows(pairs)
        theta = self.gains.offsets[first] - self.gains.offsets[second]
        q1, q2 = (pairs.columns[name].astype(np.float64) for name in ("q1", "q2"))
        leverage = 1 / self.gains.pairs[first] + 1 / self.gains.pairs[second]
        return Charges(q1, q2, theta - light_lost(pairs, self.attenuation), leverage, first, second)


def light_lost(pairs: PackedPairs, attenuation: float | None) -> Floats | float:
    if attenuation is None:
        return 0.0
    return np.asarray(
        np.subtract(pairs.columns["d1"], pairs.columns["d2"], dtype=float) / attenuation
    )


def core_variance(squares: Floats) -> float:
    """From the upper quartile, since half of all small counts may be ties."""
    return float(np.quantile(squares, 0.75)) / _UPPER_QUARTILE
