"""The keys of a detector description, checked as they are taken."""

import math
import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Floats
from gpucal._formats.inputs import at_home

_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}


def is_number(value: Any) -> bool:
    """Whether this is a number of a size that arithmetic can take; true and false are not."""
    if not isinstance(value, int | float) or isinstance(value, bool):
        return False
    return not value or 1e-30 < abs(value) < 1e30


def is_numbers(value: Any, length: int | None = None) -> bool:
    """Whether this is a list of finite numbers, of that length if one is given."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return length in (None, len(value)) and all(map(is_number, value))


class Keys:
    """One table of a description. A key with no default is required."""

    def __init__(
        self, values: Mapping[str, Any], source: str, folder: Path, parts: Sequence[str] = ()
    ) -> None:
        """``parts`` are the columns that name a channel together in the hits, if several do."""
        self.values, self.source, self.folder, self.parts = values, source, folder, parts

    def allow(self, known: Sequence[str]) -> None:
        """Refuse any other key, since a misspelt one would silently leave its default."""
        for key in self.values:
            if key not in known:
                close = get_close_matches(str(key).lower(), known, 1)
                hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
                raise InputError(f"{self.source}: unknown key {key!r}; {hint}")

    def refuse(self, key: str, expected: str) -> NoReturn:
        found = f"is {self.values[key]!r}" if key in self.values else "is missing"
        raise InputError(f"{self.source}: {key} must be {expected}, but {found}")

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.values and default is not None:
            return default
        if not is_number(self.values.get(key)):
            self.refuse(key, "a number")
        return float(self.values[key])

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            self.refuse(key, "above zero")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        value = self.values.get(key, default)
        if type(value) is not int or not 0 < value < 2**31:
            self.refuse(key, "a whole number above zero")
        return value

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        value = self.values.get(key, default)
        if not isinstance(value, str) or value.strip().lower() not in choices:
            self.refuse(key, " or ".join(f'"{choice}"' for choice in choices))
        return value.strip().lower()

    def numbers(self, key: str, length: int | None = None) -> Floats:
        if not is_numbers(self.values.get(key), length):
            self.refuse(key, f"a list of {length} numbers" if length else "a list of numbers")
        return np.array(self.values[key], np.float64)

    def direction(self, key: str) -> Floats:
        """A unit vector, from an axis such as "-y" or from three numbers."""
        value: Any = self.values.get(key)
        if isinstance(value, str) and (
            axis := re.fullmatch(r"([-−+]?)([xyz])", value.strip().lower())
        ):
            value = [part if axis[1] in "+" else -part for part in _AXES[axis[2]]]
        if not is_numbers(value, 3) or not any(value):
            self.refuse(key, 'an axis such as "x" or "-y", or a direction of three numbers')
        return np.array(value, np.float64) / math.hypot(*value)

    def tables(self, key: str) -> list["Keys"]:
        tables = self.values.get(key)
        if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
            self.refuse(key, f"a series of [[{key}]] tables")
        return [
            Keys(table, f"{self.source}, [[{key}]] number {number}", self.folder)
            for number, table in enumerate(tables, 1)
        ]

    def path(self, key: str) -> Path | None:
        """A file named relative to the description."""
        if key not in self.values:
            return None
        if not isinstance(self.values[key], str | Path) or "\0" in str(self.values[key]):
            self.refuse(key, "a file name in quotes")
        return self.folder / at_home(str(self.values[key]))
