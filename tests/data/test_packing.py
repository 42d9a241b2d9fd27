"""The compiled packing, on the CPU and on the emulated GPU, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucal
from gpucal._data.clock import Clock
from gpucal._data.origin import join_origins
from gpucal._data.packing import PairsBuilder
from gpucal._jobs.source import Source
from tests.samples import random_graph


def assert_same_pairs(found, expected):
    found = found.on_host()
    for name in "channels", "first", "second":
        assert_array_equal(getattr(found, name), getattr(expected, name))
    assert_allclose(found.delta, expected.delta, rtol=1e-13, atol=1e-12)
    assert (found.dropped, found.tick) == (expected.dropped, expected.tick)
    assert found.columns.keys() == expected.columns.keys()
    for name, column in expected.columns.items():
        assert_allclose(found.columns[name], column, rtol=1e-15)
    for name in "row", "ch1", "t2":
        assert_array_equal(found.origin.excerpt[name], expected.origin.excerpt[name])


def messy_table(ids, types, base, rows=700):
    random = np.random.default_rng(0)
    table = {name: random.choice(ids, 2 * rows)[::2] for name in ("ch1", "ch2")}
    for name, dtype in zip(("t1", "t2"), types, strict=True):
        table[name] = random.integers(120, size=rows).astype(dtype) + np.array(base).astype(dtype)
    table["s12"] = np.where(random.random(rows) < 0.02, np.nan, random.normal(size=rows))
    return table | {"q1": random.random(rows, "f4"), "event": np.arange(rows, dtype="i2")}


@pytest.mark.parametrize(
    ("ids", "types", "base", "clock"),
    [
        (np.arange(40, dtype="u1"), ("f8", "f4"), 0, Clock()),
        (np.arange(-20, 20, dtype="i2"), ("i8", "u8"), 2**62, Clock(unit=0.25)),
        (np.arange(40) * 2**50, ("u2", "i1"), 0, Clock(period=64)),
        (np.arange(40, dtype="u8") * 2**58, ("u8", "u8"), 2**64 - 200, Clock(2.5, 50.5)),
        (np.arange(40) * 1500, ("i8", "f8"), 2**60, Clock()),
        (np.arange(40, dtype="u4") + 65_520, ("f8", "i4"), 0, Clock(period=100)),
    ],
)
def test_every_machine_packs_alike(emulate, monkeypatch, ids, types, base, clock):
    from gpucal._data.on_gpu import adopt_columns

    def pack(gpu, table):
        builder = PairsBuilder(gpu=gpu)
        builder.add(table, clock)
        return builder.finish()

    cupy, table = emulate(), messy_table(ids, types, base)
    compiled = pack(None, table)
    on_gpu = pack(*adopt_columns({name: cupy.asarray(column) for name, column in table.items()}))
    monkeypatch.setattr("gpucal._data.packing.why_no_library", lambda: "no compiler")
    expected = pack(None, table)
    assert expected.dropped.keys() == {"self-pair", "non-finite"}
    assert_same_pairs(compiled, expected)
    assert_same_pairs(on_gpu, expected)


@pytest.mark.parametrize("expected_rows", [0, 60_000, 200_000])
def test_chunks_whose_ids_grow_in_size_and_number(expected_rows):
    chunks = [np.arange(50_000), np.arange(40_000) * 7, np.arange(9) - 4, np.arange(9) * 7]
    builder = PairsBuilder(expected_rows=expected_rows)
    for ids in chunks:
        zeros = np.broadcast_to(0.0, len(ids))
        builder.add({"ch1": ids, "ch2": np.roll(ids, 1), "t1": ids, "t2": zeros, "s12": zeros + 0})
    pairs = builder.finish()
    assert_array_equal(pairs.channels, np.unique(np.concatenate(chunks)))
    assert_array_equal(pairs.channels[pairs.first], np.concatenate(chunks))
    assert_array_equal(pairs.delta, np.concatenate(chunks))


def test_a_constant_s12_takes_no_memory(small_chunks):
    table = {"ch1": [1, 2, 3, 3, 1], "ch2": [2, 3, 3, 1, 3], "t1": [0.0] * 5, "t2": [1.0] * 5}
    column = Source.of(table, {"s12": 2, "time_unit": "2ns"}, want=("raw",)).load().columns["s12"]
    assert (column.strides, column.tolist()) == ((0,), [4] * 4)


def test_origins_of_shares_join():
    table = random_graph(count=240_000).table
    shares = [
        gpucal.Pairs(**{k: v[n : n + 60_000] for k, v in table.items()})._packed
        for n in range(0, 240_000, 60_000)
    ]
    names = [("a",), ("a",), ("b",), ("c",)]
    origin = join_origins([share.origin for share in shares], [60_000] * 4, names)
    assert origin.input_starts == (0, 120_000, 180_000)
    assert 55_000 < len(origin.excerpt["row"]) < 75_000
    assert_array_equal(origin.excerpt["t1"], table["t1"][origin.excerpt["row"]])


@pytest.mark.parametrize("later", [7, 2**40, -3])
def test_event_numbers_survive_being_narrowed(later):
    builder = PairsBuilder(expected_rows=4)
    ones = np.ones(2)
    for events in [5, 6], [later, 8]:
        ends = {"ch1": np.array([0, 1]), "ch2": np.array([1, 2])}
        builder.add(ends | {"t1": ones, "t2": ones, "s12": ones, "event": np.array(events)})
    assert builder.finish().columns["event"].tolist() == [5, 6, later, 8]
