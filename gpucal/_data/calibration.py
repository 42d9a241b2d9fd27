"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import find_channels
from gpucal._data.constant_table import ConstantTable
from gpucal._data.intervals import Intervals, Stretches
from gpucal._data.report_data import ReportData
from gpucal._data.units import UnitShifts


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

    With ``intervals``, the constants depend on a column such as the run: take them from ``at``.
    The ``offsets`` and ``errors`` of a channel that changes are then NaN, as no one value is right.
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
    # By the name of the level, outermost first.
    units: Mapping[str, UnitShifts] = field(default_factory=dict)
    intervals: Intervals | None = None
    # The constants of the channels that change between intervals.
    stretches: Stretches | None = None
    _kept: ReportData = field(default_factory=ReportData)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        span = "" if self.intervals is None else f"{self.intervals.describe()}, "
        return f"<Calibration of {self.kind}: {len(self.channels):,} channels, {span}{verdict}>"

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

    def at(self, value: Any) -> Calibration:
        """The plain calibration that holds at this run or time. A plain one holds everywhere."""
        if self.intervals is None:
            return self
        (interval,) = self.intervals.find([value])
        if interval < 0:
            raise InputError(
                f"{self.intervals.column} {value} is outside every interval of the calibration, "
                f"which covers {self.intervals.describe()}"
            )
        assert self.stretches is not None
        held = self.stretches.find(np.arange(len(self.channels)), interval)
        plain = _with_constants(self, self.stretches.take(held[held >= 0]))
        return replace(plain, intervals=None, stretches=None)

    def correction(self, channel: Array, charge: Array | None = None, *, at: Any = None) -> Floats:
        """What to subtract from each hit: offset plus walk, or NaN where there is no constant.

        With intervals, ``at`` is each hit's run or time, or one value for all.
        """
        table, rows, interval = ConstantTable(self), find_channels(self.channels, channel), None
        if self.intervals is not None and at is not None:
            if np.shape(at) not in ((), (1,), rows.shape):
                raise InputError(f"at has shape {np.shape(at)}, but there are {len(rows):,} hits")
            interval = table.intervals_at(rows, at if np.ndim(at) else [at])
        return table.corrections(rows, table.find(rows, interval), charge)


def with_intervals(base: Calibration, intervals: Intervals, stretches: Stretches) -> Calibration:
    """The calibration in which these stretches replace the constants of their channels.

    A channel without any keeps its constant throughout. Intervals between which nothing changes
    are joined, so each boundary that is left is some channel's change.
    """
    stretches = stretches.sorted()
    alone = np.bincount(stretches.rows)[stretches.rows] == 1
    base, stretches = _with_constants(base, stretches.take(alone)), stretches.take(~alone)
    starts = np.union1d(stretches.starts, [0]).astype(np.int64)
    lasts = np.append(starts[1:], len(intervals)) - 1
    changes = np.bincount(stretches.rows, minlength=len(base.channels)) > 0
    return replace(
        base,
        offsets=np.where(changes, np.nan, base.offsets),
        errors=None if base.errors is None else np.where(changes, np.nan, base.errors),
        intervals=Intervals(intervals.column, intervals.first[starts], intervals.last[lasts]),
        stretches=replace(stretches, starts=np.searchsorted(starts, stretches.starts)),
    )


def every_stretch(calibration: Calibration) -> Stretches:
    """A row for each constant, whether its channel changes or not."""
    count, changing = len(calibration.channels), calibration.stretches
    whole = Stretches(
        rows=np.arange(count),
        starts=np.zeros(count, np.int64),
        offsets=calibration.offsets,
        pairs=calibration.pairs,
        status=calibration.status,
        errors=calibration.errors,
    )
    if changing is None:
        return whole
    quiet = whole.take(np.bincount(changing.rows, minlength=count) == 0)
    changing = changing.with_channel_status(calibration.status)
    columns = {
        name: np.concatenate([column, getattr(changing, name)])
        for name, column in vars(quiet).items()
        if column is not None
    }
    return Stretches(**columns).sorted()


def least_errors(calibration: Calibration) -> Floats:
    """What the resolution and each channel's pairs allow; zero if those are not on record."""
    summary = calibration.summary
    resolution = summary.get("peak_resolution", summary.get("resolution_after", 0.0))
    return np.asarray(resolution * np.sqrt(2 / np.maximum(calibration.pairs, 1)))


def latest(calibration: Calibration) -> Calibration:
    """The plain calibration of the last interval."""
    intervals = calibration.intervals
    return calibration if intervals is None else calibration.at(intervals[-1].last)


def _with_constants(base: Calibration, stretches: Stretches) -> Calibration:
    """Each of the stretches becomes its channel's one constant."""
    stretches, columns = stretches.with_channel_status(base.status), dict[str, Any]()
    for name in ("offsets", "errors", "pairs", "status"):
        if (old := getattr(base, name)) is not None:
            new = getattr(stretches, name)
            columns[name] = old.astype(np.result_type(old, new))
            columns[name][stretches.rows] = new
    return replace(base, **columns, groups=np.where(columns["status"] == "dead", -1, base.groups))
