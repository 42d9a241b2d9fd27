"""Columns of a few values that the fit does not use, although the times depend on them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpucal._base.types import Array
from gpucal._checks.evidence import NEGLIGIBLE, Evidence
from gpucal._checks.findings import Bias, Finding
from gpucal._checks.score_test import ScoreTest, rows_of, with_minorities
from gpucal._checks.slope import residual_slope
from gpucal._data.origin import FEW_VALUES, unused_values


def unused_columns(evidence: Evidence, blamed: Array) -> Iterator[Finding | Bias]:
    """Only the first such column is reported, as others may merely go with it."""
    if not evidence.has_times or evidence.spread < NEGLIGIBLE or blamed.all():
        return
    for name, column, known in unused_values(evidence.excerpt.pairs.columns):
        values, codes, counts = np.unique(column[known], return_inverse=True, return_counts=True)
        if not 1 < len(values) <= FEW_VALUES or evidence.is_sorted_by_difference:
            continue
        bins = np.full(column.shape, -1)
        bins[known] = codes
        rows, size = evidence.everyone, _common_shift(evidence, bins, blamed)
        if not size:
            test = ScoreTest(evidence, evidence.excerpt, bins, ~blamed, blamed)
            if not (shifts := test.shifts()):
                continue
            rows, size = rows_of(shifts), max(shift.size for shift in shifts)
            rows = with_minorities(rows, evidence.problem.group)
            yield test.bias
        # The lowest is as a rule the first or the leading one.
        usual = values[np.argmax(counts > counts.max() / 2)].item()
        literal = f"'{usual}'" if isinstance(usual, str) else repr(usual).removesuffix(".0")
        yield Finding(
            "unused_column",
            f"the offsets of {{channels}} depend on the column {name}, by up to "
            f"{evidence.amount(size)}, so no one constant is right; calibrate each of its values "
            f'apart, as with --where "{name} == {literal}"',
            rows,
        )
        return


def _common_shift(evidence: Evidence, bins: Array, blamed: Array) -> float:
    """By how much the hits of some value are late in all channels alike, if that matters."""
    is_known = (bins >= 0).all(axis=0) & evidence.excerpt.without(blamed)
    for value in range(1, bins.max() + 1):
        slope = residual_slope(evidence, np.subtract(*(1.0 * (bins == value))) * is_known)
        if slope and slope.effect > evidence.least_effect:
            return abs(slope.value)
    return 0.0
