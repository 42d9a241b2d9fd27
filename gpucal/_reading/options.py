"""How to read a table. The command line imports this module, so it loads nothing heavy."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpucal._base.errors import InputError

if TYPE_CHECKING:
    from gpucal._data.clock import Clock

_NS_IN = {"fs": 1e-6, "ps": 1e-3, "ns": 1.0, "us": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
HOW_TO_MATCH = (
    "to match hits, give either --detector FILE.toml or --window NS; --within and --max-hits go "
    "with --window"
)


class _DefaultUnit(str):
    """Unlike a unit that was asked for, it gives way to one that the table states."""


DEFAULT_UNIT: str = _DefaultUnit("ns")


class Excluded(tuple[int | str, ...]):
    """Channels, once they have been taken from their lists and ``files``."""

    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class ReadOptions:
    """Times, ``s12`` and ``period`` are in ``time_unit``; ``speed`` is always distance per ns."""

    # Our name for a column -> the table's name for it, or its position from 0. Several, as a
    # list or joined by commas, name a channel or an event together.
    columns: Mapping[str, Any] = field(default_factory=dict)
    tree: str | None = None
    # "ps", a tick such as "2.5ns", or a number of ns.
    time_unit: str | float = DEFAULT_UNIT
    period: float | None = None
    missing: Iterable[float] | float = ()
    min_charge: float | None = None
    speed: float | None = None
    s12: float | None = None
    # The ordered column that constants change with, which is read under the name "by".
    by: str | None = None
    where: str | None = None
    exclude: Excluded = field(default_factory=Excluded)
    # With one of these two the table holds hits, which are matched into pairs.
    detector: str | PathLike[str] | Mapping[str, Any] | None = None
    window: float | None = None
    within: str | None = None
    max_hits: int | None = None
    merge_files: bool = False
    # Or the hits' events are fitted whole, with slopes along these columns. A text or a list
    # becomes a tuple.
    events: bool = False
    event_slopes: Any = ()

    def __post_init__(self) -> None:
        missing = self.missing if isinstance(self.missing, Iterable) else [self.missing]
        object.__setattr__(self, "missing", tuple(missing))
        object.__setattr__(self, "columns", {k: _joined(v) for k, v in dict(self.columns).items()})
        object.__setattr__(self, "event_slopes", self._slopes())
        ns_per_count(self.time_unit)
        for flag, value in {"--period": self.period, "--speed": self.speed}.items():
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} must be a positive number, not {value}")
        for flag, value in {"--min-charge": self.min_charge, "--s12": self.s12}.items():
            if value is not None and not math.isfinite(value):
                raise InputError(f"{flag} must be a finite number, not {value}")
        if self.speed is not None and self.s12 is not None:
            raise InputError("--speed and --s12 both define s12: give one of them")
        self._check_matching()
        if self.where is not None:
            from gpucal._reading.where import Condition

            if not isinstance(self.where, str):
                raise InputError('where must be a text such as "charge > 20"')
            Condition(self.where)

    def _slopes(self) -> tuple[str, ...]:
        text = _joined(self.event_slopes or ())
        names = tuple(name.strip() for name in text.split(",")) if text else ()
        if names and not self.events:
            raise InputError("--event-slopes goes with --events")
        if len(names) > 3 or len({*names} - {"", "time", "event"}) < len(names):
            raise InputError(
                f"--event-slopes {text}: name one to three different columns of places, as in x,y"
            )
        return names

    def _check_matching(self) -> None:
        if self.events and (self.window, self.speed, self.s12) != (None, None, None):
            raise InputError(
                "--events makes no pairs, so --window, --speed and --s12 do not apply. Give each "
                "hit's expected time with --column expected=NAME"
            )
        if self.detector is not None and "expected" in self.columns:
            raise InputError(
                "--detector and --column expected both give the expected times: use one"
            )
        if self.window is None:
            clash = (self.within, self.max_hits) != (None, None)
        else:
            clash = self.detector is not None
        if clash or (self.merge_files and not self.matches_hits):
            raise InputError(HOW_TO_MATCH)
        few = self.max_hits is not None and self.max_hits < 2
        if few or not 0 <= (self.window or 0) < math.inf:
            raise InputError("--window must be a time of 0 ns or more, and --max-hits at least 2")
        if self.merge_files and self.by == "file":
            raise InputError(
                "--merge-files makes one run of the files, so --by file has no meaning"
            )

    @property
    def matches_hits(self) -> bool:
        return self.window is not None or self.detector is not None or self.events

    @property
    def counts_backwards(self) -> bool:
        """As a TDC with a common stop does."""
        return ns_per_count(self.time_unit) < 0

    @property
    def states_unit(self) -> bool:
        return not isinstance(self.time_unit, _DefaultUnit)

    @property
    def channel_parts(self) -> tuple[str, ...]:
        """The columns that name a channel together, as a map would call them; else none."""
        parts = self.columns.get("channel") or re.sub(
            r"_?1\s*(?=,|$)", "", self.columns.get("ch1", "")
        )
        return tuple(map(str.strip, parts.split(","))) if "," in parts else ()

    @property
    def choices(self) -> dict[str, Any]:
        """How the data were read, chosen and matched, to be stored with the constants."""
        detector = fspath(self.detector) if isinstance(self.detector, PathLike) else self.detector
        given = {
            "columns": dict(self.columns) or None,
            "tree": self.tree,
            "time_unit": self.time_unit if self.states_unit else None,
            "period": self.period,
            "missing": list(self.markers) or None,
            "min_charge": self.min_charge,
            "speed": self.speed,
            "s12": self.s12,
            "where": self.where,
            "exclude": list(self.exclude) or None,
            "detector": detector,
            "window": self.window,
            "within": self.within,
            "max_hits": self.max_hits,
            "merge_files": self.merge_files or None,
            "events": self.events or None,
            "event_slopes": list(self.event_slopes) or None,
            "channel_columns": list(self.channel_parts) or None,
        }
        return {name: value for name, value in given.items() if value is not None}

    @property
    def markers(self) -> tuple[float, ...]:
        """The values that stand for "no value"."""
        assert isinstance(self.missing, tuple)
        return self.missing

    @property
    def clock(self) -> Clock:
        """How the table counts time."""
        from gpucal._data.clock import Clock

        return Clock(abs(ns_per_count(self.time_unit)), self.period)


def _joined(columns: Any) -> str:
    return ",".join(map(str, columns)) if isinstance(columns, list | tuple) else str(columns)


def ns_per_count(unit: str | float) -> float:
    size = math.nan
    if not isinstance(unit, str):
        size = float(unit)
    elif match := re.fullmatch(r"(-?)(\d*\.?\d+(?:e[-+]?\d+)?)?\s*(\D?s)", _short(unit)):
        size = float(match[1] + (match[2] or "1")) * _NS_IN.get(match[3], math.nan)
    if not 0 < abs(size) < math.inf:
        raise InputError(
            f"--time-unit {unit} is no unit: give ps, ns, us, ms, s, or a tick such as 2.5ns"
        )
    return size


def _short(unit: str) -> str:
    """With "nsec" and "nanoseconds" as "ns"."""
    unit = re.sub(r"sec(ond)?s?$", "s", unit.strip().casefold())
    return re.sub(r"(f)emto|(p)ico|(n)ano|(m)illi", r"\1\2\3\4", unit.replace("micro", "u"))
