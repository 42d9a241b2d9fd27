import json
import resource
import signal
import subprocess
import sys

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import gpucal
from gpucal._base.errors import InputError
from gpucal._data.calibration import WalkCurve
from gpucal._jobs.corrector import Corrector
from gpucal._reading.options import ReadOptions
from gpucal._reading.tables import TABLE_SUFFIXES, write_table
from tests.tables import EPOCH, calibration_of, read_hits

TIME = calibration_of([1, 2, 3], [5.25, -1.5, np.nan])
GAIN = calibration_of([1, 2], np.log([2, 0.5]), kind="gain")
equal = np.testing.assert_array_equal


def test_every_row_and_column_is_kept(small_chunks):
    hits = pd.DataFrame(
        {"note": list("abcde"), "channel": [1, 2, 3, 4, 1], "time": [10.0] * 4 + [-999]}
    )
    result = gpucal.apply(hits, TIME, missing=-999)
    assert list(result) == ["note", "channel", "time", "correction", "time_corrected"]
    equal(result["note"], hits["note"].tolist())
    equal(result["correction"], [5.25, -1.5, np.nan, np.nan, np.nan])
    equal(result["time_corrected"], [4.75, 11.5, np.nan, np.nan, np.nan])
    assert result.summary["reasons"] == {"without a constant": 2, "marked missing": 1}
    assert result.summary["warnings"][1] == "channels without a constant (2): 3, 4"


def test_corrections_are_in_the_unit_of_the_hits():
    result = gpucal.apply(
        {"channel": [1], "tdc": [10]}, TIME, columns={"time": "tdc"}, time_unit="250ps"
    )
    assert (result["correction"], result["time_corrected"]) == ([21], [-11])


@pytest.mark.parametrize("large", [EPOCH, -EPOCH, 2**64 - 100, 2**44, float(2**44) + 0.5])
def test_one_large_time_makes_all_integers_with_a_fraction(large, small_chunks):
    result = gpucal.apply({"channel": [2, 3, 1], "time": [20, 20, large]}, TIME)
    whole, rest = (int(large) - 5, 0.25) if large % 1 else (large - 6, 0.75)
    assert result["time_corrected"].tolist() == [21, None, whole]
    equal(result["time_fraction"], [0.5, np.nan, rest])


def test_times_that_would_overflow_are_refused():
    with pytest.raises(InputError, match="do not fit 64 bits"):
        gpucal.apply({"channel": [2], "time": [2**64 - 1]}, TIME)


def test_a_second_correction_builds_on_the_first():
    once = gpucal.apply({"channel": [1], "time": [EPOCH]}, TIME)
    twice = gpucal.apply(once, TIME, columns={"time": "time_corrected"})
    assert (twice["time_corrected"].tolist(), twice["time_fraction"]) == ([EPOCH - 11], [0.5])
    assert "gave way" in twice.summary["warnings"][0]


def test_walk_and_gain_together():
    curve = WalkCurve(np.array([10.0, 20.0]), np.array([2.0, 0.0]))
    walk = calibration_of([1, 2], [1, -1], walk=curve, walk_scales=np.array([1.0, 2.0]))
    hits = {"channel": [1, 2, 2], "time": [100.0] * 3, "charge": [15, 0, None]}
    result = gpucal.apply(hits, [GAIN, walk])
    equal(result["time_corrected"], [98, 97, np.nan])
    np.testing.assert_allclose(result["charge_corrected"], [7.5, 0, np.nan])
    assert result.summary["reasons"] == {"empty charge": 1}
    with pytest.raises(InputError, match="no column charge"):
        gpucal.apply({"channel": [1], "time": [0]}, walk)
    with pytest.raises(InputError, match="one of each"):
        gpucal.apply(hits, [TIME, walk])


def test_a_missing_gain_does_not_cost_the_time():
    time = calibration_of([1, 9], [1, 2])
    result = gpucal.apply({"channel": [1, 9], "time": [5, 5], "charge": [4, 4]}, [GAIN, time])
    equal(result["time_corrected"], [4, 3])
    equal(result["charge_corrected"], [2, np.nan])
    assert result.summary["reasons"] == {"without a gain": 1}


def test_gain_alone_needs_no_time():
    assert gpucal.apply({"channel": [2], "charge": np.uint8([200])}, GAIN)["charge_corrected"] == [
        400
    ]


def test_the_ends_of_a_bar():
    ends = calibration_of(["12/0", "12/1"], [1, -1])
    for hits in ({"channel": [12, 12], "end": [1, 0]}, {"channel": ["12/1", "12/0"]}):
        equal(gpucal.apply(hits | {"time": [5, 5]}, ends)["time_corrected"], [6, 4])
    with pytest.raises(InputError, match="no column end"):
        gpucal.apply({"channel": [12], "time": [5]}, ends)


def test_an_unconverged_calibration_is_named():
    result = gpucal.apply({"channel": [1], "time": [0]}, calibration_of([1], [0], converged=False))
    assert "did not converge" in result.summary["warnings"][0]


@pytest.mark.parametrize("source", TABLE_SUFFIXES)
@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_between_any_two_formats(source, suffix, tmp_path, small_chunks):
    hits = {
        "channel": [3, 3, 1, 2],
        "time": [EPOCH] * 4,
        "charge": [1, 2, 3, 4.5],
        "note": list("ab=d"),
    }
    write_table(path := tmp_path / f"hits{source}", hits)
    Corrector(path, [TIME], ReadOptions()).write(output := tmp_path / f"out{suffix}")
    corrected = read_hits(output, ReadOptions({"time": "time_corrected"}), need=["charge", "note"])
    assert {name: column.tolist() for name, column in corrected.columns.items()} == {
        "channel": [1, 2],
        "time": [EPOCH - 6, EPOCH + 1],
        "time_fraction": [0.75, 0.5],
        "charge": [3, 4.5],
        "note": ["=", "d"],
    }


def test_text_passes_through_as_it_was(write, tmp_path, small_chunks):
    text = "channel;time;board;x;note\n01;10,5;007;;1\n2;11;8;1,5;a, b\n2;;9;2;=1+1\n"
    Corrector(write(text), [TIME], ReadOptions()).write(output := tmp_path / "out.csv")
    assert output.read_text().replace('"', "").splitlines()[1:] == [
        "01,10.5,007,,1,5.25,5.25",
        "2,11,8,1.5,a, b,-1.5,12.5",
        "2,,9,2,'=1+1,nan,nan",
    ]


def test_parquet_types_pass_through(tmp_path):
    table = pa.table(
        {
            "channel": pa.array([1, None], pa.uint8()),
            "time": pa.array([EPOCH, EPOCH], pa.timestamp("ns", "UTC")),
            "kind": pa.array(["a", "b"]).dictionary_encode(),
            "track": [{"x": 1.5}, None],
        }
    )
    pq.write_table(table, source := tmp_path / "a.parquet")
    Corrector(source, [TIME], ReadOptions()).write(output := tmp_path / "b.parquet")
    written = pq.read_table(output)
    assert written.select(table.column_names) == table
    assert written["time_corrected"].to_pylist() == [EPOCH - 6, None]


def test_per_event_lists_keep_their_shape(tmp_path):
    events = {
        "run": np.array([7, 8, 9]),
        "channel": ak.Array([[1, 2], [], [4]]),
        "time": ak.Array([[6, 6], [], [6]]),
    }
    with uproot.recreate(source := tmp_path / "a.root") as file:
        file.mktree("events", events)
    Corrector(source, [TIME], ReadOptions()).write(output := tmp_path / "b.root")
    with uproot.open(output) as file:
        written = file["hits"].arrays()
    assert written["run"].tolist() == [7, 8, 9]
    assert ak.nan_to_none(written["time_corrected"]).tolist() == [[0.75, 7.5], [], [None]]
    assert gpucal.apply(events, TIME)["correction"].to_pylist()[:2] == [[5.25, -1.5], []]
    with pytest.raises(InputError, match=r"lists.*write .parquet"):
        Corrector(source, [TIME], ReadOptions()).write(tmp_path / "b.csv")


def test_the_commands(cli, write, tmp_path):
    write("pmt tdc adc\n1 100 8\n2 -999 8\n", "hits.txt")
    TIME.save(tmp_path / "time.json")
    GAIN.save(tmp_path / "gain.csv")
    exported = cli("export", "time.json", "-o", "time.csv", "--json")
    assert json.loads(exported.stdout)["channels"] == 3
    flags = (
        "--column channel=pmt --column time=1 --column charge=adc --missing -999 --time-unit 0.25ns"
    )
    done = cli(*f"apply hits.txt -c time.csv -c gain.csv -o out.csv --json {flags}".split())
    assert json.loads(done.stdout)["uncorrected"] == 1
    assert "warning: 1 of 2 hits are left uncorrected" in done.stderr
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "1,100,8,21,79,2,4"
    refused = cli("apply", "out.csv", "-c", "time.json", "-o", "out.csv", status=2)
    assert "also an input" in refused.stderr


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".root"])
def test_a_destination_that_fills_up(suffix, tmp_path, write):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    times = np.random.default_rng(0).random(20_000)
    write_table(tmp_path / "hits.parquet", {"channel": np.ones(len(times), int), "time": times})
    TIME.save(tmp_path / "time.json")
    earlier = write("old", f"out{suffix}")
    command = [
        sys.executable,
        "-B",
        *f"-m gpucal apply hits.parquet -c time.json -o out{suffix}".split(),
    ]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=limit, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        f"error: cannot write out{suffix}: File too large\n",
    )
    assert (earlier.read_text(), len(list(tmp_path.iterdir()))) == ("old", 3)
