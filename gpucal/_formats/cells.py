"""The careful reading of text cells that Arrow did not take for plain numbers."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from gpucal._base.types import Array
from gpucal._data.arrays import EXACT_IN_FLOAT, CellError, as_column, split_empty, with_empty
from gpucal._data.channels import NO_BREAK_SPACE

EMPTY_WORDS = (
    *("", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT"),
    *("null", "NULL", "None", "-", "--"),
)
_WHOLE = re.compile(r"([-+]?\d{1,30})([.,]0*)?", re.ASCII)
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")


def _number(word: str, decimal: str) -> int | float | None:
    word = word.replace("−", "-")
    if ("," if decimal == "." else ".") in word:
        return None
    if whole := _WHOLE.fullmatch(word):
        return int(whole[1])
    if re.fullmatch(r"0[xX][\da-fA-F]{1,16}", word):
        return int(word, 16)
    word = word.replace(",", ".")
    if "." in word:
        word = word.replace("D", "e").replace("d", "e")  # Fortran's exponent
    return float(word) if _FLOAT.fullmatch(word) else None


def parse_cells(strings: Any, decimal: str, *, verbatim: bool = False) -> Any:
    """Integers if all are whole, else floats if all are numbers, else text.

    In text, a whole number has one spelling, so that 7, 07 and 7.0 are one channel wherever the
    chunks end, and spaces are plain. With ``verbatim``, text and padded numbers stay as they are.
    """
    import pyarrow.compute as pc

    # Arrow leaves the quotes of a field that starts with a space.
    strings = pc.replace_substring_regex(strings, r'^\s+"(.*)"\s*$', r"\1")
    strings = pc.utf8_trim_whitespace(strings)
    if not verbatim:
        for kind in (pa.uint64(), pa.int64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
            if pa.types.is_timestamp(kind) and not _DATE.match(strings[0].as_py() or ""):
                break
            try:
                strings[:100].cast(kind)  # failing on every cell of a long column is slow
                column = strings.cast(kind)
                small = kind == pa.uint64() and (pc.max(column).as_py() or 0) < 2**63
                return column.cast(pa.int64()) if small else column
            except pa.ArrowInvalid:
                continue
    coded = strings.combine_chunks().dictionary_encode()
    codes, absent = split_empty(as_column(coded.indices, "text"))
    words = [word.strip() for word in coded.dictionary.to_pylist()] + [""]
    words = words if verbatim else [word.replace(NO_BREAK_SPACE, " ") for word in words]
    codes = codes if absent is None else np.where(absent, len(words) - 1, codes)
    empty = np.array([word in EMPTY_WORDS for word in words])
    numbers = [0 if skip else _number(w, decimal) for w, skip in zip(words, empty, strict=True)]
    if verbatim or None in numbers or not _fit(numbers):
        if verbatim:
            empty = np.array([not word for word in words])
        names = [
            str(number) if isinstance(number, int) and not verbatim else word.removeprefix("'")
            for word, number in zip(words, numbers, strict=True)
        ]
        return with_empty(np.array(names, str)[codes], empty[codes])
    if any(decimal in word for word in words) and _were_floats(numbers):
        numbers = [float(number or 0) for number in numbers]
    return with_empty(as_column(numbers, "text")[codes], empty[codes])


def _were_floats(numbers: list[Any]) -> bool:
    """Whether large whole numbers were rounded before they were printed."""
    return max(map(abs, numbers)) >= EXACT_IN_FLOAT and all(float(n) == n for n in numbers)


def _fit(numbers: list[Any]) -> bool:
    """Whether one type holds them. Floats do, coarsely, and the reader warns of that."""
    if any(isinstance(number, float) for number in numbers):
        return True
    low, high = min(numbers), max(numbers)
    return bool((low >= 0 and high < 2**64) or (low >= -(2**63) and high < 2**63))


def refuse_text(column: Array, name: str, decimal: str) -> CellError:
    """Why a column that should hold numbers was read as text."""
    words, empty = split_empty(column)
    for row, word in enumerate(words.tolist()):
        if (empty is None or not empty[row]) and _number(word, decimal) is None:
            cause = "is not a number"
            if re.fullmatch(r"[-+−]?\d[\d.,'’\s]*", word):
                cause += f" with '{decimal}' as its decimal mark and no thousands separators"
            return CellError(f"{name} is {word[:40]!r}, which {cause}", row)
    row = int(np.char.str_len(words).argmax())
    return CellError(f"{name} is {str(words[row])[:40]!r}, which is no 64-bit number", row)
