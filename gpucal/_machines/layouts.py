"""The structs that the loops take, read from the C++ that declares them."""

from __future__ import annotations

import ctypes
import math
import re
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

from gpucal._machines.sources import kernels_folder

NUMBERS: dict[str, Any] = {
    "u8": ctypes.c_uint8,
    "u16": ctypes.c_uint16,
    "u32": ctypes.c_uint32,
    "u64": ctypes.c_uint64,
    "int": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
}
_STRUCT = re.compile(r"^struct (\w+) \{(.*?)^\};", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"(const )?(\w+)(\*)? (\w+);(?: +// (?:\[(.*?)\]( or null)?)?.*)?")


class Field(NamedTuple):
    # A key of NUMBERS, "void", or the name of a struct.
    kind: str
    is_pointer: bool
    is_written: bool
    # The least length, as a sum of products of numbers and other fields.
    length: tuple[tuple[Any, ...], ...]
    is_optional: bool

    def least_length(self, struct: ctypes.Structure) -> int:
        return sum(
            math.prod(factor if isinstance(factor, int) else factor(struct) for factor in product)
            for product in self.length
        )


class Layout(NamedTuple):
    struct: type[ctypes.Structure]
    fields: dict[str, Field]


_LAYOUTS: dict[str, Layout] = {}


@cache
def declarations() -> dict[str, str]:
    """The body of each struct."""
    headers = (path.read_text("utf-8") for path in kernels_folder().glob("*.h"))
    return {name: body for text in headers for name, body in _STRUCT.findall(text)}


def layout(name: str) -> Layout:
    # Two threads may both make one, and ctypes tells equal classes apart, so the first is kept.
    return _LAYOUTS.get(name) or _LAYOUTS.setdefault(name, _parsed(name))


def _parsed(name: str) -> Layout:
    fields = {}
    for line in map(str.strip, declarations()[name].splitlines()):
        if not line or line.startswith("//"):
            continue
        if not (match := _FIELD.fullmatch(line)):
            raise SyntaxError(f"{name} in kernels/: {line!r} is not one field")
        const, kind, star, field, length, optional = match.groups()
        products = [product.split(" * ") for product in length.split(" + ")] if length else []
        fields[field] = Field(
            kind=kind,
            is_pointer=bool(star),
            is_written=bool(star) and not const,
            length=tuple(tuple(map(_factor, product)) for product in products),
            is_optional=bool(optional),
        )
    members = [(field, _c_type(about)) for field, about in fields.items()]
    return Layout(type(name, (ctypes.Structure,), {"_fields_": members}), fields)


def _factor(word: str) -> Any:
    return int(word) if word.isdecimal() else attrgetter(word)


def _c_type(field: Field) -> Any:
    if field.is_pointer:
        return ctypes.c_void_p
    return NUMBERS.get(field.kind) or layout(field.kind).struct
