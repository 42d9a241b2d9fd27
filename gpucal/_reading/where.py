"""The condition of ``--where``. It is parsed into comparisons, and never run as code.

condition  = conjunction {"or" conjunction}
conjunction = negation {"and" negation}
negation   = "not" negation | "(" condition ")" | operand {comparison operand}
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array
from gpucal._data.arrays import as_times, split_empty
from gpucal._data.intervals import as_ordered

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>[-+]?(?:0x[0-9a-f]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)(?![\w.]))
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<name>`[^`]+`|[^\W\d][\w.]*)
      | (?P<sign>[<>=!]=|&&|\|\||[<>=!()])
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_SPELLINGS = {"&&": "and", "||": "or", "!": "not", "=": "=="}
_COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
_TRUTHS = {"true": 1, "false": 0}
_TRUE_WORDS, _FALSE_WORDS = ("true", "True", "TRUE"), ("false", "False", "FALSE")
_MOST_DEPTH = 50


class _Token(NamedTuple):
    # "name", "value", "end", or else the sign or word itself.
    kind: str
    value: Any
    at: int


class _Truth(NamedTuple):
    """Where a cell is empty, a comparison is neither."""

    true: Array
    false: Array


_Columns = Mapping[str, Array]
_Test = Callable[[_Columns], _Truth]


class Condition:
    """``names`` are the columns that it compares."""

    def __init__(self, text: str) -> None:
        self._text, self._next = text, 0
        self._tokens = self._split()
        self.names = list(dict.fromkeys(t.value for t in self._tokens if t.kind == "name"))
        self._test = self._condition(0)
        if not self._take("end"):
            self._refuse("a comparison, and, or the end")

    def holds(self, columns: _Columns) -> Array:
        """The rows for which it is known to be true."""
        return self._test(columns).true

    def _split(self) -> list[_Token]:
        text, at, tokens = self._text.replace("−", "-").rstrip(), 0, []
        while at < len(text):
            if not (match := _TOKEN.match(text, at)):
                self._refuse("a column, a number, text in quotes or a comparison", at)
            word = match[0].strip()
            plain = _SPELLINGS.get(word, word.casefold())
            if match["number"]:
                if (number := _number(plain)) is None:
                    self._refuse("a smaller number", at)
                tokens.append(_Token("value", number, at))
            elif match["text"] or plain in _TRUTHS:
                tokens.append(_Token("value", _TRUTHS.get(plain, word[1:-1]), at))
            elif match["sign"] or plain in ("and", "or", "not"):
                tokens.append(_Token(plain, None, at))
            else:
                tokens.append(_Token("name", word.strip("`"), at))
            at = match.end()
        return [*tokens, _Token("end", None, at)]

    def _refuse(self, expected: str, at: int | None = None) -> NoReturn:
        rest = self._text[self._tokens[self._next].at if at is None else at :].strip()
        raise InputError(
            f"--where {self._text[:200]!r}: expected {expected} at "
            f"{repr(rest[:30]) if rest else 'the end'}. Write comparisons joined by and, or and "
            'not, as in "charge > 20 and not board == 3"'
        )

    def _take(self, *kinds: str) -> _Token | None:
        if (token := self._tokens[self._next]).kind not in kinds:
            return None
        self._next += token.kind != "end"
        return token

    def _condition(self, depth: int) -> _Test:
        options = [self._conjunction(depth)]
        while self._take("or"):
            options.append(self._conjunction(depth))
        return _negated(_all_of([*map(_negated, options)]))

    def _conjunction(self, depth: int) -> _Test:
        tests = [self._negation(depth)]
        while self._take("and"):
            tests.append(self._negation(depth))
        return _all_of(tests)

    def _negation(self, depth: int) -> _Test:
        if depth > _MOST_DEPTH:
            self._refuse("less nesting")
        if self._take("not"):
            return _negated(self._negation(depth + 1))
        if not self._take("("):
            return self._comparisons()
        test = self._condition(depth + 1)
        if not self._take(")"):
            self._refuse("a closing bracket")
        return test

    def _comparisons(self) -> _Test:
        """A chain such as 10 < charge <= 50, or a flag on its own."""
        operands, signs = [self._operand()], []
        while sign := self._take(*_COMPARISONS):
            signs.append(sign.kind)
            operands.append(self._operand())
        if not signs:
            if operands[0].kind != "name":
                self._refuse("a column", operands[0].at)
            return lambda columns: _flag(operands[0].value, columns)
        for left, right in pairwise(operands):
            if "name" not in (left.kind, right.kind):
                self._refuse("a column, without quotes,", left.at)
        return _all_of([*map(_comparison, operands, signs, operands[1:])])

    def _operand(self) -> _Token:
        return self._take("name", "value") or self._refuse("a column or a value")


def _number(word: str) -> int | float | None:
    """Whole numbers are integers, which compare exactly with 64-bit times."""
    if len(word) > 100:
        return None
    if "x" in word or word.lstrip("+-").isdecimal():
        return int(word, 16 if "x" in word else 10)
    value = float(word)
    return None if math.isinf(value) else int(value) if value.is_integer() else value


def _negated(test: _Test) -> _Test:
    return lambda columns: _Truth(*reversed(test(columns)))


def _all_of(tests: list[_Test]) -> _Test:
    def both(one: _Truth, other: _Truth) -> _Truth:
        return _Truth(one.true & other.true, one.false | other.false)

    return lambda columns: reduce(both, (test(columns) for test in tests))


def _values(operand: _Token, columns: _Columns) -> tuple[Any, Any]:
    """A column or a single value, and where it is known."""
    if operand.kind == "value":
        return operand.value, True
    values, empty = split_empty(columns[operand.value])
    known = np.ones(len(values), bool) if empty is None else ~empty
    if values.dtype.kind in "ST":
        values = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        values = np.array(values.tolist(), str)
    if values.dtype.kind == "U" and np.isin(values[known], _TRUE_WORDS + _FALSE_WORDS).all():
        values = np.isin(values, _TRUE_WORDS)
    if values.dtype.kind in "fmM":
        known &= ~np.isnan(values)
    elif values.dtype.kind not in "iubU":
        raise InputError(f"--where cannot compare {operand.value}, which holds {values.dtype}")
    return values.view(np.uint8) if values.dtype.kind == "b" else values, known


def _flag(name: str, columns: _Columns) -> _Truth:
    values, known = _values(_Token("name", name, 0), columns)
    if values.dtype.kind not in "iuf" or not np.isin(values[known], (0, 1)).all():
        raise InputError(f"--where: {name} is not just true or false, so compare it with a value")
    return _Truth(known & (values == 1), known & (values == 0))


def _comparison(left: _Token, sign: str, right: _Token) -> _Test:
    def test(columns: _Columns) -> _Truth:
        (one, known), (other, also_known) = _values(left, columns), _values(right, columns)
        known = known & also_known
        if not known.any():
            return _Truth(known, known)
        kinds = {np.asarray(side).dtype.kind for side in (one, other)}
        if kinds & {"m", "M"}:
            one, other = _in_ns(one, left), _in_ns(other, right)
        elif "U" in kinds and len(kinds) > 1:
            # A column of names may hold only numbered ones in some stretch of a text file.
            if sign not in ("==", "!=") or "f" in kinds:
                raise InputError(
                    f"--where: {left.value} {sign} {right.value} compares text with a number"
                )
            one, other = np.asarray(one).astype(str), np.asarray(other).astype(str)
        with np.errstate(over="ignore", invalid="ignore"):
            result = _COMPARISONS[sign](one, other)
        return _Truth(known & result, known & ~result)

    return test


def _in_ns(side: Any, operand: _Token) -> Any:
    if isinstance(side, int | float):
        return side
    convert = as_times if np.asarray(side).dtype.kind == "m" else as_ordered
    return np.asarray(convert(np.atleast_1d(side), f"{operand.value} in --where"))
