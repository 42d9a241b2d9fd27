"""Constants that change with time: looked up, stored, exported and applied."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import correctionlib.schemav2
import numpy as np
import pytest

import gpucal
from gpucal import GpucalError, apply, load
from gpucal._data.calibration import WalkCurve, latest, with_intervals
from gpucal._data.intervals import Intervals, Stretches
from gpucal._data.units import UnitShifts
from tests.tables import EPOCH, calibration_of

FROZEN = Path(__file__).parent / "frozen"
NAN = np.nan
CHANNELS = [3, 5, 8, 9]
# Runs 11 and 15 were not seen. Only channel 3 is the same on both sides of 15.
OFFSETS = {
    9: [NAN] * 4,
    **{run: [0.5, 1.0, -1.0, NAN] for run in range(10, 15)},
    15: [0.5, NAN, NAN, NAN],
    16: [0.5, 2.0, NAN, NAN],
    17: [0.5, 2.0, -3.0, NAN],
    18: [NAN] * 4,
}


def changing(values=(10, 12, 13, 14, 16, 17), column="run", **fields):
    base = calibration_of(CHANNELS, [0.0, 0.0, 0.0, NAN], errors=np.full(4, 0.1), **fields)
    stretches = Stretches(
        rows=np.array([2, 1, 0, 2, 1, 2]),
        starts=np.array([5, 4, 0, 0, 0, 4]),
        offsets=np.array([-3.0, 2.0, 0.5, -1.0, 1.0, NAN]),
        pairs=np.array([2, 4, 9, 7, 5, 0]),
        status=np.array(["thin", "ok", "ok", "ok", "ok", "dead"]),
        errors=np.array([0.5, 0.25, 0.125, 0.25, 0.25, NAN]),
    )
    seen = np.array(values)
    return with_intervals(base, Intervals.from_seen(column, seen, seen, False), stretches)


def assert_as_written(calibration):
    assert calibration.intervals.column == "run"
    assert list(calibration.intervals) == [(10, 14), (16, 16), (17, 17)]
    runs, wanted = np.repeat(list(OFFSETS), 4), np.ravel(list(OFFSETS.values()))
    found = calibration.correction(np.tile(CHANNELS, len(OFFSETS)), at=runs)
    np.testing.assert_array_equal(found, wanted)
    for run in 10, 11, 16, 17:
        np.testing.assert_array_equal(calibration.at(run).offsets, OFFSETS[run])
    assert calibration.at(16).status.tolist() == ["ok", "ok", "dead", "dead"]
    last = latest(calibration)
    assert last.intervals is None
    assert last.status.tolist() == ["ok", "ok", "thin", "dead"]
    assert (last.errors[:3].tolist(), last.pairs[:3].tolist()) == ([0.125, 0.25, 0.5], [9, 4, 2])


def test_no_constant_is_given_where_it_may_not_hold():
    calibration = changing()
    assert_as_written(calibration)
    np.testing.assert_array_equal(calibration.offsets, [0.5, NAN, NAN, NAN])
    assert np.isnan(calibration.correction([4, 99], at=10)).all()
    with pytest.raises(GpucalError, match="change with run"):
        calibration.correction([3])
    with pytest.raises(GpucalError, match=r"run 15 is outside.*10 to 17, in 3 intervals"):
        calibration.at(15)


def test_a_doubt_about_a_channel_holds_in_every_interval():
    doubted = replace(changing(), status=np.array(["ok", "suspect", "ok", "dead"]))
    assert [doubted.at(run).status[1] for run in (10, 17)] == ["suspect"] * 2


@pytest.mark.parametrize("origin", [0.25, EPOCH])
def test_times_meet_halfway_except_across_a_pause(origin):
    lowest, highest = origin + np.array([0, 14, 90]), origin + np.array([10, 30, 99])
    intervals = Intervals.from_seen("time", lowest, highest, continuous=True)
    found = intervals.find(origin + np.array([-1, 0, 11, 13, 30, 31, 89, 99, 100]))
    assert found.tolist() == [-1, 0, 0, 1, 1, -1, -1, 2, -1]
    assert (intervals.find(origin + np.arange(31)) >= 0).all()


def test_a_date_picks_its_interval():
    days = np.arange("2025-03-01", "2025-03-07", dtype="M8[D]").astype("M8[ns]")
    calibration = changing(days.view(np.int64), "day")
    for value in "2025-03-06", days[5], days[5].astype("M8[s]").item():
        assert calibration.at(value).offsets[2] == -3


@pytest.mark.parametrize("suffix", ["json", "csv", "parquet", "root"])
def test_every_format_holds_the_intervals(tmp_path, suffix):
    changing().save(path := tmp_path / f"a.{suffix}")
    assert_as_written(load(path))
    for values in 2**64 - 6 + np.arange(6, dtype=np.uint64), np.arange(6) / 3:
        (saved := changing(values, "Time")).save(path)
        assert list(load(path).intervals) == list(saved.intervals)
        assert load(path).intervals.column == "Time"
        assert load(path).correction([5, 5], at=values[3:5]).tolist() == [1, 2]


def test_files_of_version_2_open_for_ever():
    for name in "time-v2.json", "time-v2.csv":
        assert_as_written(load(FROZEN / name))
    slots = load(FROZEN / "time-v2.json").units["slot"]
    assert (slots.names.tolist(), slots.shifts.tolist()) == (["1/3", "2/3"], [0.75, -0.75])
    assert slots.errors.tolist() == [0.125, 0.25]


def test_the_version_is_the_oldest_that_holds_everything(tmp_path):
    plain = changing().at(10)
    units = {"board": UnitShifts(np.array(["a"]), np.zeros(1))}
    inherited = np.array(["ok", "inherited", "suspect", "dead"])
    versions = []
    for each in plain, replace(plain, units=units), replace(plain, status=inherited), changing():
        each.save(tmp_path / "a.json")
        versions.append(json.loads((tmp_path / "a.json").read_text())["format_version"])
        assert load(tmp_path / "a.json").status.tolist() == each.status.tolist()
    assert versions == [1, 2, 2, 2]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("json", '"first": [10, 16, 17]', '"first": [10, 14, 17]', "must not overlap"),
        ("json", '"first": [10, 16, 17]', '"first": [10, null, 17]', "a first and a last"),
        ("json", '"rows": [1, 1, 2, 2, 2]', '"rows": [1, 1, 2, 2, 4]', "below 4"),
        ("json", '"rows": [1, 1, 2, 2, 2]', '"rows": [1, 1, 2, 2]', "differ in length"),
        ("json", '"starts": [0, 1, 0, 1, 2]', '"starts": [0, 1, 0, 1, 1]', "different intervals"),
        ("json", '"starts": [0, 1, 0, 1, 2]', '"starts": [2, 1, 0, 1, 2]', "from 0"),
        ("json", '"thin"', '"fine"', "channel 8 has status 'fine'"),
        ("csv", "0.25,16,17", "0.25,10,17", "line 3: the rows of channel 5"),
        ("csv", "0.125,10,17", "0.125,10,16", "line 2: the rows of channel 3"),
        ("csv", "0.125,10,17", "0.125,10,", "line 2: empty valid_to_run"),
        ("csv", "valid_to_run", "valid_to_day", "two columns such as"),
    ],
)
def test_damaged_intervals_are_refused(write, name, old, new, message):
    text = (FROZEN / f"time-v2.{name}").read_text()
    assert old in text
    with pytest.raises(GpucalError, match=message):
        load(write(text.replace(old, new), f"a.{name}"))


@pytest.mark.parametrize("scale", [1, 0.5])
def test_correctionlib_picks_the_interval(tmp_path, scale):
    walk = WalkCurve(np.array([0.0, 10.0]), np.array([1.0, 0.0]))
    changing(scale * np.array([10, 12, 13, 14, 16, 17]), walk=walk).save(tmp_path / "a.json")
    summary = gpucal.export(tmp_path / "a.json", tmp_path / "b.json", correctionlib=True)
    assert summary["channels"] == 3
    correctionlib.schemav2.CorrectionSet.model_validate_json((tmp_path / "b.json").read_text())
    offset = correctionlib.CorrectionSet.from_file(str(tmp_path / "b.json"))["time_offset"]
    # As in a table, a channel's constant spans the gaps across which it does not change.
    for run, wanted in (OFFSETS | {15: [0.5, NAN, NAN, NAN]}).items():
        for channel, value in zip(CHANNELS, wanted, strict=True):
            if np.isnan(value):
                with pytest.raises((RuntimeError, IndexError)):
                    offset.evaluate(channel, 5.0, run * scale)
            else:
                assert offset.evaluate(channel, 5.0, run * scale) == value + 0.5


def test_apply_picks_each_row_s_interval_and_counts_the_rest():
    hits = {"channel": [5, 5, 5, 8, 3, 3], "time": [10.0] * 6, "spill": [10, 17, 15, 16, 99, None]}
    result = apply(hits, changing(), columns={"run": "spill"})
    np.testing.assert_array_equal(result["time_corrected"], [9, 8, NAN, NAN, NAN, NAN])
    reasons = {"outside every interval": 2, "without a constant": 1, "empty spill": 1}
    assert result.summary["reasons"] == reasons
    assert result.summary["channels_without_constant"] == 1
    with pytest.raises(GpucalError, match="no column run"):
        apply(hits, changing())
    with pytest.raises(GpucalError, match="--at N"):
        apply(hits, changing(column="file"))


def test_one_value_may_stand_for_all_rows(cli, write, tmp_path):
    write("channel,time\n5,10\n8,10\n", "hits.csv")
    cli("apply", "hits.csv", "-c", FROZEN / "time-v2.csv", "--at", 17, "-o", "out.csv")
    with (tmp_path / "out.csv").open() as file:
        assert [float(row["time_corrected"]) for row in csv.DictReader(file)] == [8, 13]
    cli("export", FROZEN / "time-v2.json", "--at", 12, "-o", "plain.csv")
    np.testing.assert_array_equal(load(tmp_path / "plain.csv").offsets, OFFSETS[12])
