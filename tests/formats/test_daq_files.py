"""Files as data acquisition systems write them, fitted and held against injected offsets."""

import re

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.tables import as_text, calibration_of

TRUTH = np.array([-3.0, -1.0, 1.5, 2.5])
EVENTS = 400
CHANNEL, EVENT = np.tile(np.arange(4), EVENTS), np.repeat(np.arange(EVENTS), 4)
# In ns since the event began, and since the run began.
LATE = 70 + TRUTH[CHANNEL] + np.random.default_rng(0).normal(0, 0.4, len(CHANNEL))
TIME = 10_000.0 * EVENT + LATE


def check(source, **options):
    result = gpucal.calibrate(source, **{"window": 30} | options)
    assert_allclose(result.offsets, TRUTH, atol=0.08)
    assert result.warnings == ()
    return result


@pytest.mark.parametrize(
    "unit", ["picoseconds", b"ps", np.array([b"ps"]), ["Picosecond"], "psec"], ids=repr
)
def test_hdf5_units(unit, tmp_path):
    with h5py.File(tmp_path / "hits.h5", "w") as file:
        file["channel"], file["time"] = CHANNEL, TIME * 1000
        file["time"].attrs["units"] = unit
    check(tmp_path / "hits.h5")


@pytest.mark.parametrize("units", ["ps", ["", "ps"]])
def test_units_of_a_compound_data_set(units, tmp_path):
    with h5py.File(tmp_path / "hits.h5", "w") as file:
        file["hits"] = np.rec.fromarrays([CHANNEL, TIME * 1000], names="channel,time")
        file["hits"].attrs["units"] = units
    check(tmp_path / "hits.h5")


def test_a_stated_unit_is_never_dropped(tmp_path):
    path = tmp_path / "hits.h5"
    with h5py.File(path, "w") as file:
        file["channel"], file["time"] = CHANNEL, TIME * 4
        file["time"].attrs["units"] = "clock cycles"
    assert re.search(r"clock cycles.*--time-unit", gpucal.calibrate(path, window=30).warnings[0])
    check(path, time_unit="250ps")
    with h5py.File(path, "r+") as file:
        file["time"].attrs["units"] = "ns"
    with pytest.raises(gpucal.GpucalError, match=r"in ns.*--time-unit"):
        check(path, time_unit="ps")


def test_a_unit_in_a_parquet_field(tmp_path):
    time = pa.field("time", pa.float64(), metadata={"unit": "us"})
    schema = pa.schema([("channel", pa.int64()), time])
    pq.write_table(pa.table([CHANNEL, TIME / 1000], schema=schema), tmp_path / "hits.parquet")
    check(tmp_path / "hits.parquet")


def test_hdf5_links(tmp_path):
    with h5py.File(tmp_path / "hits.h5", "w") as file:
        file["a_raw/id"], file["a_raw/tdc"] = CHANNEL, TIME
        file["hits/channel"], file["hits/time"] = file["a_raw/id"], h5py.SoftLink("/a_raw/tdc")
    check(tmp_path / "hits.h5", tree="hits")


def test_an_hdf5_type_that_numpy_lacks(tmp_path):
    """PyTables' Time32Col."""
    kind = h5py.h5t.create(h5py.h5t.COMPOUND, 8)
    kind.insert(b"stamp", 0, h5py.h5t.UNIX_D32LE)
    kind.insert(b"count", 4, h5py.h5t.NATIVE_INT32)
    with h5py.File(tmp_path / "hits.h5", "w") as file:
        h5py.h5d.create(file.id, b"weather", kind, h5py.h5s.create_simple((3,)))
        file["hits"] = np.rec.fromarrays([CHANNEL, TIME], names="channel,time")
    check(tmp_path / "hits.h5", tree="hits")


def test_events_that_only_a_decimal_stamp_names_and_a_stated_tick(write):
    rows = [
        f"{channel} {round(late * 2)}" + f" {120.8847 + 10 * event:.4f}" * (channel == 0)
        for channel, event, late in zip(CHANNEL.tolist(), EVENT, LATE, strict=True)
    ]
    path = write("\n".join(["// ToA/ToT LSB: 0.5 ns", "Ch ToA_LSB Tstamp_us", *rows]), "list.txt")
    check(path, columns={"channel": "Ch", "time": "ToA_LSB", "event": "Tstamp_us"})


def test_files_that_go_on_without_a_header(write, tmp_path):
    for channel in range(4):
        rows = [f"0;{channel};{round(time * 1000)}\n" for time in TIME[channel == CHANNEL]]
        cut = 150 + 20 * channel
        write("".join(["BOARD;CHANNEL;TIMETAG\n", *rows[:cut]]), f"Data_CH{channel}_run.CSV")
        write("".join(rows[cut:]), f"Data_CH{channel}_run_1.CSV")
    result = check(tmp_path, merge_files=True, time_unit="ps", columns={"time": "TIMETAG"})
    assert result.pairs.tolist() == [3 * EVENTS] * 4


def test_channels_with_a_point_in_their_name(write):
    names = np.array(["7001.1", "7001.10", "7001.2", "7001.3"])
    path = write(as_text(columns={"channel": names[CHANNEL], "time": TIME}))
    result = gpucal.calibrate(path, window=30)
    assert_allclose(result.correction(names), TRUTH, atol=0.08)
    assert_allclose(gpucal.apply(path, result)["correction"], TRUTH[CHANNEL], atol=0.08)


def test_pairs_that_hold_only_a_difference(write):
    pairs = {"ch1": CHANNEL[:-1], "ch2": CHANNEL[1:], "diff": -1000 * np.diff(TIME)}
    path = write(as_text(columns={k: v[np.diff(EVENT) == 0] for k, v in pairs.items()}))
    with pytest.raises(gpucal.GpucalError, match="--column dt=NAME"):
        gpucal.calibrate(path)
    check(path, window=None, time_unit="ps", s12=0, columns={"dt": "diff"})


def test_a_clock_that_counts_backwards():
    counts = np.round((200 - LATE) * 10).astype(np.uint16)
    hits = {"event": EVENT, "channel": CHANNEL, "time": counts}
    corrected = gpucal.apply(hits, check(hits, time_unit="-0.1ns"), time_unit="-0.1ns")
    assert_allclose(corrected["time_corrected"].reshape(-1, 4).mean(axis=0), 1300, atol=1)


def test_advice_on_a_huge_marker_works_when_pasted():
    is_marked = np.random.default_rng(1).random(len(TIME)) < 0.3
    times = np.where(is_marked, np.finfo(float).max, TIME / 1000)
    hits = {"event": EVENT, "channel": CHANNEL, "time": times}
    try:
        said = " ".join(gpucal.calibrate(hits, window=30, time_unit="us").warnings)
    except gpucal.GpucalError as error:
        said = str(error)
    result = gpucal.calibrate(
        hits, window=30, time_unit="us", missing=float(re.search(r"--missing[ =](\S+\d)", said)[1])
    )
    assert_allclose(result.offsets, TRUTH, atol=0.08)
    assert result.summary["dropped"]["marked missing"] == is_marked.sum()


def test_limits_under_other_names_are_not_ignored_in_silence(write):
    constants = write("channel,offset,MinRun,MaxRun\n0,1,100,104\n")
    (warning,) = gpucal.apply({"channel": [0], "time": [5]}, constants).summary["warnings"]
    assert "MinRun, MaxRun" in warning


def test_one_channels_gap_leaves_the_others_their_constants(write):
    constants = write("channel,offset,valid_from_run,valid_to_run\n0,1,1,2\n0,2,8,9\n1,5,1,9\n")
    hits = {"channel": [0, 1, 1], "run": [4, 4, 10], "time": [0, 0, 0]}
    assert_allclose(gpucal.apply(hits, constants)["correction"], [np.nan, 5, np.nan])


def test_a_name_in_quotes_survives_csv(tmp_path):
    calibration_of(['"q"', "q"], [1, 2]).save(tmp_path / "offsets.csv")
    assert gpucal.load(tmp_path / "offsets.csv").correction(['"q"', "q"]).tolist() == [1, 2]
