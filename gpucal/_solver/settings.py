"""What a calibration is asked to do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from gpucal._base.errors import InputError

# Of ln(gain).
GAIN_TOL = 1e-5


@dataclass(frozen=True)
class Settings:
    """The keywords of ``calibrate`` that shape the fit, checked."""

    alpha: float | str = "auto"
    tol: float = 1e-4
    max_iterations: int = 20_000
    iterations: int | None = None
    reference: Mapping[Any, float] = field(default_factory=dict)
    robust: bool = False
    errors: bool = False
    balance: bool = False
    walk: str | None = None
    fit_speed: bool = False
    levels: tuple[str, ...] = ()
    only: str | None = None
    by: str | None = None
    mean_slopes: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.alpha != "auto" and not (_is_finite(self.alpha) and 0 < float(self.alpha) <= 1):
            raise InputError(f"alpha must be auto or a number in (0, 1], not {self.alpha!r}")
        if not (_is_finite(self.tol) and self.tol > 0):
            raise InputError(f"tol must be a positive number of ns, not {self.tol!r}")
        for name, count in ("max_iterations", self.max_iterations), ("iterations", self.iterations):
            if count is not None and not (isinstance(count, Integral) and count >= 1):
                raise InputError(f"{name} must be a whole number from 1 up, not {count!r}")
        if self.walk not in (None, "shared", "channel"):
            raise InputError(f"walk must be shared or channel, not {self.walk!r}")
        if (self.levels or self.by) and (self.alpha != "auto" or self.iterations):
            raise InputError(
                "--levels and --by choose their own steps: leave out --alpha and --iterations"
            )
        if self.mean_slopes is not None and not all(map(_is_finite, self.mean_slopes)):
            raise InputError(f"--mean-slopes must be finite numbers, not {self.mean_slopes}")
        for channel, value in self.reference.items():
            if not _is_finite(value):
                raise InputError(f"the reference for channel {channel} is not a number: {value!r}")

    @property
    def damping(self) -> float | None:
        return None if self.alpha == "auto" else float(self.alpha)

    @property
    def cost(self) -> int:
        """Roughly, the work over that of plain means."""
        return (1 + 4 * self.robust + 15 * self.errors) * (
            8 if self.columns or self.levels or self.by else 1
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The optional columns that the fit cannot do without."""
        return ("q1", "q2") * bool(self.walk) + ("d1", "d2") * self.fit_speed

    @property
    def helpful_columns(self) -> tuple[str, ...]:
        """The optional columns that the fit uses where they exist."""
        # A fitted speed replaces s12, so a table may then lack it.
        return ("weight", "event") + ("s12",) * self.fit_speed + ("raw", "q1", "q2") * self.robust


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
