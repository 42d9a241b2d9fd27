"""What constants do to a stream of pairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gpucal._backends.graph import clock_tick
from gpucal._base.types import Array
from gpucal._checks.crossings import Crossings
from gpucal._checks.culprits.residuals import Residuals, ResidualSample
from gpucal._checks.distribution import Distribution
from gpucal._checks.peak import Core
from gpucal._data.calibration import Calibration
from gpucal._data.channels import find_channels
from gpucal._data.pairs import PackedPairs

OUTSIDE = "outside every interval"


class Effect:
    """Exact sums over all pairs, and bounded samples of them."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration, size = calibration, len(calibration.channels)
        self.before, self.after = Distribution(), Distribution()
        self.crossings, self.before_sums, self.after_sums = (Crossings(size) for _ in range(3))
        # For each channel: pairs, and the sums of its residuals and their squares.
        self.sums = np.zeros((3, size))
        # For each channel, its pairs whether or not the partner has a constant.
        self.seen = np.zeros(size)
        self.dropped: Counter[str] = Counter()
        self.notes: dict[str, None] = {}
        self.inputs: dict[str, None] = {}
        # How the pairs were chosen, as in the settings of a calibration.
        self.choices: dict[str, Any] = {}
        self.unknown: set[Any] = set()
        self.hits, self.across_groups, self.tick, self.last_interval = 0, 0, 0.0, 0
        self._sample = ResidualSample()

    @classmethod
    def on_kept(cls, calibration: Calibration, table: Mapping[str, Array]) -> Effect | None:
        """On a sample that the fit kept; None if that has no pair with constants."""
        if not len(table.get("delta", ())) or (calibration.intervals and "by" not in table):
            return None
        first, second = (find_channels(calibration.channels, table[n]) for n in ("ch1", "ch2"))
        pairs = PackedPairs(calibration.channels, first, second, table["delta"], dict(table))
        effect = cls(calibration)
        effect.add(pairs.select((first >= 0) & (second >= 0)))
        return effect if effect.after.count else None

    def add(self, pairs: PackedPairs) -> None:
        calibration, size = self.calibration, len(self.seen)
        self.hits += pairs.origin.hits
        self.choices |= pairs.origin.choices
        pairs = self._with_constants(pairs)
        self.dropped.update(pairs.dropped)
        self.notes.update(dict.fromkeys(pairs.warnings))
        self.inputs.update(dict.fromkeys(pairs.inputs))
        if not len(pairs):
            return
        if not self.before.count:
            self.tick = clock_tick(pairs)
        rows = find_channels(calibration.channels, pairs.channels)
        first, second, columns = rows.take(pairs.first), rows.take(pairs.second), pairs.columns
        interval = self._intervals(pairs)
        residual = pairs.delta - calibration._correction_at(first, columns.get("q1"), interval)
        residual += calibration._correction_at(second, columns.get("q2"), interval)
        if calibration.speed is not None:
            distance = np.subtract(columns["d1"], columns["d2"], dtype=np.float64)
            residual += columns["s12"] - distance / calibration.speed
        self.before.add(pairs.delta)
        self.after.add(residual)
        self._sample.add(first, second, residual)
        self.crossings.add(first, second)
        if self.crossings.block == 1:
            self.before_sums.add(first, second, pairs.delta)
            self.after_sums.add(first, second, residual)
        for ends, signed in (first, residual), (second, -residual):
            self.sums += [np.bincount(ends, values, size) for values in (None, signed, signed**2)]
        self.across_groups += int((calibration.groups[first] != calibration.groups[second]).sum())
        if interval is not None:
            self.last_interval = max(self.last_interval, int(interval.max()))

    def _intervals(self, pairs: PackedPairs) -> Array | None:
        intervals = self.calibration.intervals
        return None if intervals is None else intervals.find(pairs.columns["by"])

    def _with_constants(self, pairs: PackedPairs) -> PackedPairs:
        """Without the other pairs, which are counted."""
        if len(pairs) and (interval := self._intervals(pairs)) is not None:
            pairs = pairs.keep(interval >= 0, OUTSIDE)
        if not len(pairs):
            return pairs
        rows = find_channels(self.calibration.channels, pairs.channels)
        interval, known = self._intervals(pairs), []
        for ends in pairs.first, pairs.second:
            self.seen[rows[rows >= 0]] += np.bincount(ends, minlength=len(rows))[rows >= 0]
            known.append(np.isfinite(self.calibration._offsets_at(rows.take(ends), interval)))
            self.unknown.update(pairs.channels[np.unique(ends[~known[-1]])].tolist())
        return pairs.keep(known[0] & known[1], "without a constant")

    @cached_property
    def residuals(self) -> Residuals:
        """A sample, once all pairs are added."""
        return self._sample.finish()

    @cached_property
    def cores(self) -> tuple[Core, Core]:
        return self.before.core(self.tick), self.after.core(self.tick)

    @property
    def improves(self) -> bool:
        """Or at least does no harm, in the standard deviation or in the core."""
        before, after = self.cores
        ratio = self.after.resolution / (self.before.resolution + 1e-6)
        return min(ratio, after.width / before.width) <= 1.001
