"""What constants do to a sample of pairs, for summaries and plots."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._base.types import Array
from gpucal._checks.crossings import Crossings
from gpucal._checks.culprits.residuals import Residuals
from gpucal._checks.distribution import Distribution
from gpucal._checks.peak import Core
from gpucal._data.calibration import Calibration, WalkCurve
from gpucal._data.channels import find_channels, natural_ranks
from gpucal._data.constant_table import ConstantTable
from gpucal._data.pairs import PackedPairs
from gpucal._jobs.covered import AS_READ

_CHARGE_QUANTILES = 0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95


class ResidualSample:
    """Some pairs before and after the correction. They go by the calibration's channels."""

    def __init__(self, calibration: Calibration, pairs: PackedPairs, residual: Array) -> None:
        self.calibration, self.tick = calibration, clock_tick(pairs)
        self.residuals = Residuals(pairs.first, pairs.second, residual)
        self.before, self.after = Distribution(), Distribution()
        self.before.add(pairs.delta)
        self.after.add(residual)
        size = len(calibration.channels)
        self.crossings, self.before_sums, self.after_sums = (Crossings(size) for _ in range(3))
        # The crossings have the channels in their natural order.
        self.ranks, self._columns = natural_ranks(calibration.channels), pairs.columns
        ends = self.ranks[pairs.first], self.ranks[pairs.second]
        self.crossings.add(*ends)
        if self.crossings.block == 1:
            self.before_sums.add(*ends, pairs.delta)
            self.after_sums.add(*ends, residual)

    @classmethod
    def of_table(
        cls, calibration: Calibration, table: Mapping[str, Array]
    ) -> ResidualSample | None:
        """On a sample that a fit kept; None if that has no pair with constants."""
        intervals = calibration.intervals
        if not len(table.get("delta", ())) or (intervals and "by" not in table):
            return None
        first, second = (find_channels(calibration.channels, table[n]) for n in ("ch1", "ch2"))
        constants = ConstantTable(calibration)
        interval = intervals.find(table["by"]) if intervals else None
        late = [
            constants.corrections(rows, constants.find(rows, interval), table.get(charge))
            for rows, charge in ((first, "q1"), (second, "q2"))
        ]
        delta = table.get(AS_READ, table["delta"])
        residual = delta - late[0] + late[1]
        if calibration.speed is not None:
            distance = np.subtract(table["d1"], table["d2"], dtype=np.float64)
            residual += table["s12"] - distance / calibration.speed
        if not (known := np.isfinite(residual)).any():
            return None
        pairs = PackedPairs(calibration.channels, first, second, delta, dict(table))
        return cls(calibration, pairs.select(known), residual[known])

    @cached_property
    def cores(self) -> tuple[Core, Core]:
        return self.before.core(self.tick), self.after.core(self.tick)

    def unfitted_walk(self) -> WalkCurve | None:
        """By least squares on the pairs in the peak, with one value for each bin of charge."""
        if not {"q1", "q2"} <= self._columns.keys():
            return None
        charges, residual = (
            np.array([self._columns["q1"], self._columns["q2"]], float),
            self.residuals.value,
        )
        used = np.isfinite(charges).all(axis=0) & (np.abs(residual) < 5 * self.cores[1].width)
        if not used.any():
            return None
        charges, residual = charges[:, used], residual[used]
        edges = np.quantile(charges, _CHARGE_QUANTILES, method="lower")
        bins = np.unique(np.searchsorted(edges, charges), return_inverse=True)[1].reshape(2, -1)
        design = np.subtract(*np.eye(bins.max() + 1)[bins])
        covariance = np.linalg.pinv(np.einsum("ki,kj", design, design), hermitian=True)
        values = covariance @ np.einsum("ki,k", design, residual)
        centres = np.bincount(bins.ravel(), charges.ravel()) / np.bincount(bins.ravel())
        errors = self.cores[1].width * np.sqrt(covariance.diagonal())
        return WalkCurve(centres, values - np.median(values[bins]), errors)
