"""Counts and lists as they stand in a message."""

import math
import re
from typing import Any


def some_of(items: Any, most: int = 5) -> str:
    """The first few of a list or array."""
    return ", ".join(map(str, items[:most])) + ", …" * (len(items) > most)


def natural_key(name: str) -> tuple[list[int | str], str]:
    """So that run2 comes before run10."""
    pieces = re.split(r"([0-9]{1,100})", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def amount(value: float, error: float, kind: str = "time") -> str:
    """A shift with the digits that its error allows. A gain's, of its logarithm, is in %."""
    unit = " ns"
    if kind == "gain":
        value, error, unit = 100 * math.expm1(min(value, 99)), 100 * error, "%"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:+.{digits}f} ± {error:.{digits}f}{unit}"
