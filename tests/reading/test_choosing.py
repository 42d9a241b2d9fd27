"""Which files, rows and channels are used."""

import json

import awkward as ak
import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError
from tests.tables import EPOCH, PAIRS, as_text, calibration_of, rows_of

# Each row is known by its Δ.
TABLE = {
    "ch1": np.arange(5),
    "ch2": np.arange(5) + 10,
    "t1": np.arange(5.0),
    "t2": np.zeros(5),
    "s12": np.zeros(5),
    "Charge [pe]": np.array([10, 20, 30, np.nan, 0.1], np.float32),
    "stamp": EPOCH + np.arange(5),
    "side": np.array(["L", "R", "L", "R", "7"]),
    "is good": np.array([True, False, True, True, False]),
    "day": np.arange("2025-01-01", "2025-01-06", dtype="datetime64[D]"),
}


def kept(source=TABLE, **keywords):
    return gpucal.read_pairs(source, **keywords).delta.astype(int).tolist()


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("charge > 20", [2]),
        ("not charge > 20", [0, 1, 4]),
        ("charge != 20", [0, 2, 4]),
        ("charge > 20 or ch1 == 3", [2, 3]),
        ("not (charge > 20 and ch1 < 3)", [0, 1, 3, 4]),
        ("10 <= CHARGE < 3e1", [0, 1]),
        ("charge = 0.1", [4]),
        ("ch1 == 0 or ch1 > 1 and side == 'R'", [0, 3]),
        ('(ch1==0||ch1>1)&&!(side=="R")', [0, 2, 4]),
        ("ch1 > -1 AND NOT side == 7", [0, 1, 2, 3]),
        (f"stamp > {EPOCH + 2}", [3, 4]),
        ("ch1 < 0x2 and ch1 < 1e30", [0, 1]),
        ("t1 > charge", [4]),
        ("`is good`", [0, 2, 3]),
        ("`is good` == false", [1, 4]),
        ("day >= '2025-01-04'", [3, 4]),
    ],
)
def test_conditions(where, rows):
    pairs = gpucal.read_pairs(TABLE, where=where)
    assert (pairs.delta.tolist(), pairs.dropped) == (rows, {"cut by --where": 5 - len(rows)})


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("", "expected a column or a value at the end"),
        ("charge >", "at the end"),
        ("charge + 1 > 2", r"at '\+ 1 > 2'"),
        ("(ch1 > 2", "closing bracket"),
        ("'charge' > 2", "without quotes"),
        ("side == L", "no column L.*quotes"),
        ("side > 2", "text with a number"),
        ("charge", "not just true or false"),
        ("(" * 5000, "less nesting"),
        ("ch1 > 99", "no usable pairs .*5 cut by --where"),
    ],
    ids=range(10),
)
def test_a_bad_condition_is_explained(where, cause):
    with pytest.raises(InputError, match=cause):
        kept(where=where)


def test_a_condition_is_never_run(tmp_path):
    with pytest.raises(InputError, match="expected"):
        kept(where=f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not (tmp_path / "made").exists()


def test_conditions_take_our_names_and_lists():
    hits = ak.Array({"id": [[1, 2, 3], [1, 2]], "time": [[0, 1, 2], [0, 4]], "trigger": [1, 2]})
    how = {"window": 9, "columns": {"channel": "id"}}
    pairs = gpucal.build_pairs(hits, where="channel != 2 or trigger == 2", **how)
    assert rows_of(pairs) == [(1, 3, -2), (1, 2, -4)]
    with pytest.raises(InputError, match="one value for each hit"):
        kept(TABLE | {"wave": np.ones((5, 3))}, where="wave > 0")


@pytest.mark.parametrize(
    "given", ["1,12,13", "1 12-13", [1, "12-13"], np.array([1, 12, 13]), {1.0, 12, 13}]
)
def test_channels_are_excluded(given):
    pairs = gpucal.read_pairs(TABLE, exclude=given)
    assert (pairs.delta.tolist(), pairs.dropped) == ([0, 4], {"excluded channel": 3})


@pytest.mark.parametrize(
    "text", ["1\n12\n13\n", "# noisy\n1, 12 # since May\r\n13", "why,Channel\nhot,1\n,12\n,13\n"]
)
def test_a_file_of_channels(text, write):
    assert kept(exclude=str(write(text, "bad.txt"))) == [0, 4]


def test_exclusions_that_miss_are_told(write):
    assert "not in the input: 99" in gpucal.read_pairs(TABLE, exclude="1,99").warnings[0]
    assert kept(exclude=write("", "none.txt")) == [0, 1, 2, 3, 4]
    with pytest.raises(InputError, match=r"absent\.txt"):
        kept(exclude="absent.txt")


def test_packed_pairs_and_apply_honour_exclusions():
    result = gpucal.calibrate(gpucal.read_pairs(PAIRS, where="t1 > 0"), exclude=[4])
    assert result.channels.tolist() == [1, 2, 30]
    assert (result.settings["where"], result.settings["exclude"]) == ("t1 > 0", [4])
    hits = {"channel": [1, 2, 2], "time": [5.0, 6.0, 7.0]}
    corrected = gpucal.apply(hits, calibration_of([1, 2], [1, 2]), exclude=1, where="time < 7")
    np.testing.assert_array_equal(corrected["time_corrected"], [np.nan, 4, np.nan])


def test_cuts_are_counted_and_stored(cli, write, tmp_path):
    write(as_text(), "pairs.csv")
    flags = (
        "--where",
        "t1 < 2e4",
        "--exclude",
        write("4", "bad.txt"),
        "--period",
        1,
        "--period",
        1e6,
    )
    summary = json.loads(cli("calibrate", "*.csv", *flags, "--json", "-o", "o.json").stdout)
    assert summary["dropped"] == {"cut by --where": 1, "excluded channel": 1}
    assert "--period takes one value" in summary["warnings"][0]
    settings = gpucal.load(tmp_path / "o.json").settings
    assert (settings["where"], settings["exclude"]) == ("t1 < 2e4", [4])
    assert "also an input" in cli("calibrate", ".", "-o", "pairs.csv", status=2).stderr


def test_folders_patterns_and_lists(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    for run in (10, 2, 1):
        (tmp_path / f"data/run{run}.csv").write_text(f"ch1,ch2,t1,t2,s12\n1,2,{run},0,0\n")
    (tmp_path / "data/notes.txt").write_text("# good runs\r\nrun10.csv\r\n\r\nrun?.csv\r\n")
    (tmp_path / "data/.run3.csv").write_text("unfinished")
    monkeypatch.chdir(tmp_path)
    assert kept("data") == kept("data/run*.csv") == kept("**/*.csv") == [1, 2, 10]
    assert kept("@data/notes.txt") == [10, 1, 2]
    (tmp_path / "data/run1.csv").rename("run[1].csv")
    assert kept("run[1].csv") == [1]
    (tmp_path / "list.txt").write_text("data/run2.csv\ndata/run1.csv\n")
    causes = {
        "*.root": "no file matches",
        "@list.txt": "lists data/run1.csv",
        "@no": "No such file",
    }
    for source, cause in (causes | {("data", "data/run2.csv"): "named twice"}).items():
        with pytest.raises(InputError, match=cause):
            kept(source)
