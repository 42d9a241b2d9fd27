"""Arrays that are on the (emulated) GPU already."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucal
from gpucal._jobs.source import Source
from tests.data.test_packing import assert_same_pairs


def table_of(rows, channels=12):
    random = np.random.default_rng(0)
    ch1 = random.integers(channels, size=rows)
    ch2 = (ch1 + random.integers(1, channels, rows)) % channels
    late, (q1, q2) = np.linspace(-2, 2, channels), random.uniform(4, 50, (2, rows))
    t1 = late[ch1] - late[ch2] + 3 / np.sqrt(q1) - 3 / np.sqrt(q2) + random.normal(0, 0.3, rows)
    table = {"ch1": ch1, "ch2": ch2, "t1": t1, "t2": np.zeros(rows), "s12": np.zeros(rows)}
    return table | {"q1": q1, "q2": q2, "event": np.arange(rows) // 3}


def on_gpu(cupy, table):
    return {name: cupy.asarray(column) for name, column in table.items()}


class Foreign:
    """Another library's array, which offers only DLPack."""

    def __init__(self, array):
        self.shape = array.shape
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize(
    "fit",
    [{}, {"robust": True}, {"walk": "shared"}, {"errors": True}],
    ids=lambda fit: "+".join(fit) or "plain",
)
def test_what_comes_back_does_not_grow_with_the_pairs(emulate, monkeypatch, fit):
    # Smaller bounds on the samples, so that few pairs are beyond them.
    gpucal.calibrate(table_of(2000), **fit)
    monkeypatch.setattr("gpucal._data.origin._MOST_ROWS", 1 << 10)
    for name, module in list(sys.modules.items()):
        if name.startswith("gpucal._") and hasattr(module, "_SAMPLE_PAIRS"):
            monkeypatch.setattr(module, "_SAMPLE_PAIRS", 1 << 12)

    def bytes_down(rows):
        cupy, table = emulate(), table_of(rows)
        result = gpucal.calibrate(on_gpu(cupy, table), **fit)
        assert result.summary["backend"] == "cupy"
        assert_allclose(result.offsets, gpucal.calibrate(table, **fit).offsets, atol=2e-4)
        return cupy.counts["bytes_down"]

    # Even a mask would take a byte a pair, which is more than two rounds' histograms.
    few, many = 1 << 15, 1 << 18
    assert bytes_down(many) - bytes_down(few) < 0.5 * (many - few)


def test_pairs_from_dlpack_and_host_columns(emulate):
    cupy, table = emulate(), table_of(500)
    table["t1"][7] = np.nan
    mixed = {name: Foreign(array) for name, array in on_gpu(cupy, table).items()}
    pairs = gpucal.Pairs(**mixed | {"q2": table["q2"].tolist(), "s12": 0})
    expected = gpucal.Pairs(**table)
    assert pairs._packed.gpu
    assert_same_pairs(pairs._packed, expected._packed)
    assert_array_equal(pairs.delta, expected.delta)
    assert_array_equal(pairs.columns["q1"], expected.columns["q1"])
    with pytest.raises(ValueError, match="read-only"):
        pairs.delta[0] = 1
    offsets = gpucal.calibrate(expected).offsets
    for backend in "numpy", "cpu", "cupy":
        assert_allclose(gpucal.calibrate(pairs, backend=backend).offsets, offsets, atol=1e-4)
    assert_allclose(gpucal.gain(pairs).gains, gpucal.gain(expected).gains)
    assert gpucal.inspect(pairs).summary["pairs"] == 499
    pairs.delta = pairs.delta * 2
    assert_allclose(gpucal.calibrate(pairs).offsets, 2 * offsets, atol=2e-4)


@pytest.mark.parametrize(
    "reading",
    [{}, {"speed": 2.0, "time_unit": "2ns"}, {"min_charge": 10, "s12": 1, "period": 5}],
    ids=str,
)
def test_a_table_is_read_and_filtered_as_on_the_host(emulate, reading):
    cupy, table = emulate(), table_of(900)
    table |= {"d1": table["q2"] + 1, "d2": table["q1"] * 2, "weight": np.arange(900.0) % 7}
    table["Time"] = table.pop("t1")
    table["q1"][5] = np.inf
    # Channel 3 is left with no pair.
    table["weight"][((table["ch1"] == 3) | (table["ch2"] == 3))] = np.nan
    options = reading | {"columns": {"t1": "Time"}}, ("q1", "q2"), ("weight", "raw")
    found = Source.of(on_gpu(cupy, table), *options).load(on_device=True)
    expected = Source.of(table, *options).load()
    assert found.gpu
    assert 3 not in found.channels
    assert found.warnings == expected.warnings
    assert_same_pairs(replace(found, tick=expected.tick), expected)


def test_bad_device_columns_are_explained(emulate):
    cupy, table = emulate(), table_of(100)
    for change, message in [
        ({"weight": np.r_[np.ones(99), -2]}, "has weight -2"),
        ({"t2": np.zeros(99)}, "differ in length"),
        ({"t1": np.full(100, np.nan)}, "no usable pairs"),
        ({"ch1": table["ch1"] + 0.5}, "no exact ID"),
    ]:
        with pytest.raises(gpucal.GpucalError, match=message):
            gpucal.calibrate(on_gpu(cupy, table | change))


def test_what_only_the_host_can_read_is_copied_with_a_warning(emulate):
    cupy, table = emulate(), table_of(300)
    table["t1"][3] = -999
    result = gpucal.calibrate(on_gpu(cupy, table), missing=-999)
    assert any("copied from the GPU" in text for text in result.warnings)
    assert_allclose(result.offsets, gpucal.calibrate(table, missing=-999).offsets)
