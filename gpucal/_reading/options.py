"""How to read a table. The command line imports this module, so it loads nothing heavy."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gpucal._base.errors import InputError

if TYPE_CHECKING:
    from gpucal._data.clock import Clock

_NS_IN = {"fs": 1e-6, "ps": 1e-3, "ns": 1.0, "us": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}


@dataclass(frozen=True)
class ReadOptions:
    """Times, ``s12`` and ``period`` are in ``time_unit``; ``speed`` is always distance per ns."""

    # Our name for a column -> the table's name for it, or its position from 0.
    columns: Mapping[str, str | int] = field(default_factory=dict)
    tree: str | None = None
    # "ps", a tick such as "2.5ns", or a number of ns.
    time_unit: str | float = "ns"
    period: float | None = None
    missing: Iterable[float] | float = ()
    min_charge: float | None = None
    speed: float | None = None
    s12: float | None = None
    # The ordered column that constants change with, which is read under the name "by".
    by: str | None = None

    def __post_init__(self) -> None:
        missing = self.missing if isinstance(self.missing, Iterable) else [self.missing]
        object.__setattr__(self, "missing", tuple(missing))
        object.__setattr__(self, "columns", {k: str(v) for k, v in dict(self.columns).items()})
        _ns_per_count(self.time_unit)
        for flag, value in {"--period": self.period, "--speed": self.speed}.items():
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} must be a positive number, not {value}")
        for flag, value in {"--min-charge": self.min_charge, "--s12": self.s12}.items():
            if value is not None and not math.isfinite(value):
                raise InputError(f"{flag} must be a finite number, not {value}")
        if self.speed is not None and self.s12 is not None:
            raise InputError("--speed and --s12 both define s12: give one of them")

    @property
    def markers(self) -> tuple[float, ...]:
        """The values that stand for "no value"."""
        assert isinstance(self.missing, tuple)
        return self.missing

    @property
    def clock(self) -> Clock:
        """How the table counts time."""
        from gpucal._data.clock import Clock

        return Clock(_ns_per_count(self.time_unit), self.period)


def _ns_per_count(unit: str | float) -> float:
    size = math.nan
    if not isinstance(unit, str):
        size = float(unit)
    elif match := re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*(\D?s)", unit.strip().casefold()):
        size = float(match[1] or 1) * _NS_IN.get(match[2], math.nan)
    if not 0 < size < math.inf:
        raise InputError(
            f"--time-unit {unit} is no unit: give ps, ns, us, ms, s, or a tick such as 2.5ns"
        )
    return size
