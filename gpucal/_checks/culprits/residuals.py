"""Some residuals, for the plots of the worst channels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats


class Residuals(NamedTuple):
    """Pairs by the rows of their channels."""

    first: Array
    second: Array
    value: Floats

    def of(self, channels: Array) -> Floats:
        """Of the pairs with one hit in these channels, signed so that late is positive."""
        first, second = np.isin(self.first, channels), np.isin(self.second, channels)
        return np.concatenate([self.value[first & ~second], -self.value[second & ~first]])
