"""Columns that arrive in chunks keep every value."""

import numpy as np
import pytest

from gpucal._base.errors import InputError
from gpucal._base.sorting import distinct, median
from gpucal._data.columns import GrowingColumn, joined

CHUNKS = {
    "wider": [np.int8([1, 2]), np.int64([2**40]), np.int8([3])],
    "signed and unsigned": [np.int64([2**62 + 1]), np.uint64([2**63 + 1]), np.int32([5])],
    "whole and not": [np.int64([1]), np.float32([0.5]), np.float64([0.1])],
    "longer names": [np.array(["a"]), np.array(["abc", "b"])],
    "empty ones": [np.empty(0), np.int64([2**62 + 1]), np.empty(0), np.int64([1])],
    "a constant, then not": [np.broadcast_to(2.0, 3), np.broadcast_to(2.0, 2), np.arange(50.0)],
}


def grown(chunks, expected_rows=0):
    column = GrowingColumn("run", expected_rows)
    for chunk in chunks:
        column.append(chunk)
    return column.finish()


@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
def test_no_value_is_rounded(chunks):
    values = [value for chunk in chunks for value in chunk.tolist()]
    for column in joined(chunks, "run"), grown(chunks), grown(chunks, expected_rows=1000):
        assert column.tolist() == values


def test_what_no_type_holds_is_refused():
    with pytest.raises(InputError, match=r"run holds integers beyond 2\^53"):
        grown([np.int64([2**62 + 1]), np.float64([0.5])])


def test_a_single_chunk_and_a_constant_take_no_memory():
    chunk = np.arange(5)
    assert grown([chunk], expected_rows=100) is chunk
    assert grown([np.broadcast_to(2.0, 3)] * 2).strides == (0,)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_sorting_agrees_with_numpy(size):
    values = np.random.default_rng(size).integers(9, size=size)
    assert distinct(values).tolist() == np.unique(values).tolist()
    assert median(values) == np.median(values)
