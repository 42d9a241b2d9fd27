"""Columns that arrive in chunks keep every value."""

import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError
from gpucal._base.sorting import distinct, median
from gpucal._data.columns import GrowingColumn, joined, joined_exactly
from tests.samples import random_graph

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


def test_what_no_type_holds_is_rounded_or_refused():
    chunks = [np.int64([2**62 + 1]), np.float64([0.5])]
    assert grown(chunks).tolist() == joined(chunks, "run").tolist() == [2.0**62, 0.5]
    with pytest.raises(InputError, match=r"time holds integers beyond 2\^53"):
        joined_exactly(chunks, "time")
    with pytest.raises(InputError, match="values of run are both negative and beyond"):
        grown([np.int64([-1]), np.uint64([2**63])])


def test_pairs_whose_timestamps_are_floats_in_one_table():
    table, stamps = random_graph(count=2000).table, 17 * 10**17 + np.arange(2000) * 10**9
    tables = [table | {"stamp": stamps}, table | {"stamp": stamps + 2e12}]
    result = gpucal.calibrate(tables, by="stamp")
    assert (result.intervals[0].first, result.intervals[-1].last) == (17e17, stamps[-1] + 2e12)
    with pytest.raises(InputError, match="there are 1 hits"):
        result.correction(result.channels[:1], at=stamps[:2])


def test_a_single_chunk_and_a_constant_take_no_memory():
    chunk = np.arange(5)
    assert grown([chunk], expected_rows=100) is chunk
    assert grown([np.broadcast_to(2.0, 3)] * 2).strides == (0,)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_sorting_agrees_with_numpy(size):
    values = np.random.default_rng(size).integers(9, size=size)
    assert distinct(values).tolist() == np.unique(values).tolist()
    assert median(values) == np.median(values)
