"""Pairs from arrays, and what must not matter to the offsets."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucal
from tests.samples import random_graph


@pytest.fixture(params=[False, True], ids=["sorting", "hashing"])
def _either_coding(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr("gpucal._data.packing.why_no_library", lambda: "no compiler")


@pytest.mark.usefixtures("_either_coding")
@pytest.mark.parametrize(
    "ids",
    [
        np.array([-(2**63), -1, 0, 5, 2**62]),
        np.array([0, 7, 2**63, 2**64 - 1], np.uint64),
        np.array([3, 200, 255], np.uint8),
        np.array([1, 2**20, 2**30], ">i4"),
        np.array(["=1+1", "a", "bär"]),
        np.arange(150_000) * 2**33,
    ],
    ids=["int64", "uint64", "uint8", "big-endian", "names", "many"],
)
def test_channel_ids_survive(ids):
    ch1 = np.resize(ids[::-1], 2 * 210_000 if len(ids) > 10 else 60 * len(ids))[::2]
    ch2 = np.resize(np.roll(ids[::-1], 1), 2 * len(ch1))[::2]
    pairs = gpucal.Pairs(ch1, ch2, np.ones(len(ch1)), np.zeros(len(ch1)), 0)
    assert_array_equal(pairs.channels, ids)
    assert_array_equal(pairs.channels[pairs.first], ch1)
    assert_array_equal(pairs.channels[pairs.second], ch2)


@pytest.mark.parametrize(("base", "dtype"), [(18 * 10**17, "i8"), (2**64 - 9, ">u8"), (0, "u1")])
def test_integer_times_are_subtracted_exactly(base, dtype):
    t1, t2 = np.array([[base + 1, base + 7], [base + 4, base + 2]], dtype)
    assert gpucal.Pairs([1, 1], [2, 2], t1, t2, [0.5, 0]).delta.tolist() == [-3.5, 5]


@pytest.mark.usefixtures("_either_coding")
def test_unusable_rows_are_counted_and_leave_no_channel():
    pairs = gpucal.Pairs([9, 1, 7, 1], [9, 2, 8, 2], [0, 4, np.nan, np.inf], [0, 0, 0, np.inf], 0)
    result = gpucal.calibrate(pairs)
    assert result.channels.tolist() == [1, 2]
    assert "dropped 3 of the rows: 1 self-pair, 2 non-finite" in result.warnings


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([], [], [], [], []), "no usable pairs"),
        (([1], [1], [0], [0], 0), "1 self-pair"),
        (([1], [2], [0, 1], [0], 0), "differ in length"),
        (([1], [2], [0], [0]), "no s12"),
        (([1.5], [2], [0], [0], 0), "1.5"),
    ],
)
def test_bad_arrays_are_explained(columns, message):
    with pytest.raises(gpucal.GpucalError, match=message):
        gpucal.Pairs(*columns)


def reordered(table, random, folder):
    order = random.permutation(len(table["ch1"]))
    return {name: column[order] for name, column in table.items()}


def swapped(table, random, folder):
    flip = random.random(len(table["ch1"])) < 0.5
    other = {"ch1": "ch2", "ch2": "ch1", "t1": "t2", "t2": "t1"}
    flipped = {name: table[twin] for name, twin in other.items()} | {"s12": -table["s12"]}
    return {name: np.where(flip, flipped[name], table[name]) for name in table}


def split(table, random, folder):
    cuts = [0, *sorted(random.integers(1, len(table["ch1"]), 2)), len(table["ch1"])]
    files = [folder / f"{n}.parquet" for n in range(3)]
    for n, path in enumerate(files):
        pq.write_table(pa.table(table).slice(cuts[n], cuts[n + 1] - cuts[n]), path)
    return files


def shifted(table, random, folder):
    shift = random.integers(2 * 10**18)
    return table | {"t1": table["t1"] + shift, "t2": table["t2"] + shift}


def integer_sample(seed):
    table = random_graph(10 + 9 * seed, 3000, noise=3, seed=seed).with_accidentals(0.1).table
    return table | {name: np.rint(table[name]).astype(np.int64) for name in ("t1", "t2")}


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [reordered, swapped, split, shifted])
def test_offsets_do_not_depend_on(change, seed, robust, tmp_path):
    table = integer_sample(seed)
    changed = change(table, np.random.default_rng(seed), tmp_path)
    before, after = (gpucal.calibrate(t, robust=robust).offsets for t in (table, changed))
    assert_allclose(after, before, atol=2e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [np.int64, str])
def test_renaming_channels_renames_their_offsets(seed, kind):
    table = integer_sample(seed)
    before = gpucal.calibrate(table).offsets
    names = np.random.default_rng(seed).integers(2**62, size=len(before)).astype(kind)
    after = gpucal.calibrate(gpucal.Pairs(**table | {k: names[table[k]] for k in ("ch1", "ch2")}))
    assert_allclose(after.correction(names), before, atol=2e-4)
