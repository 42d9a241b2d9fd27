"""What reading leaves for the checks: the window, where files start, and unused columns."""

import awkward as ak
import numpy as np
import pytest

import gpucal
from gpucal._cli.main import build_app
from gpucal._data.origin import MOST_BY_VALUES, join_origins
from gpucal._jobs.source import Source
from gpucal._reading import spare
from gpucal._reading.options import ReadOptions
from gpucal._reading.pairs import load_pairs
from gpucal._reading.tables import write_table


def numbered(start, stop):
    """Every column tells its row."""
    row = np.arange(start, stop)
    times = {"t1": row + 0.5, "t2": 0.0 * row, "s12": 0.0 * row}
    return {"ch1": row % 5, "ch2": row % 7, **times, "q1": row, "q2": 2.0 * row, "event": row // 3}


@pytest.mark.parametrize(
    ("suffix", "window"), [("parquet", 7.5), ("feather", 7.5), ("root", 7.5), ("csv", None)]
)
def test_the_window_is_on_record(tmp_path, suffix, window):
    hits = {"channel": np.arange(40) % 4, "time": np.arange(40) * 5000}
    write_table(tmp_path / "hits.csv", hits)
    out = tmp_path / f"pairs.{suffix}"
    flags = ["--window", "7.5", "--time-unit", "ps", "-o", str(out)]
    build_app()(["pairs", str(tmp_path / "hits.csv"), *flags], standalone_mode=False)
    assert load_pairs(out, ReadOptions()).origin.window == window
    write_table(tmp_path / "other.parquet", numbered(0, 9))
    assert load_pairs([out, tmp_path / "other.parquet"], ReadOptions()).origin.window is None
    assert gpucal.build_pairs(hits, window=7.5, time_unit="ps")._packed.origin.window == 7.5


@pytest.mark.parametrize("suffix", ["parquet", "csv", "root"])
def test_the_excerpt_has_the_unused_columns_of_the_first_rows(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(spare, "_MOST_VALUES", 150)
    paths = [tmp_path / f"{n}.{suffix}" for n in range(4)]
    for path, span in zip(paths, [(0, 99), (105, 108), (108, 210), (210, 280)], strict=True):
        write_table(path, numbered(*span))
    pairs = load_pairs(paths, ReadOptions())
    assert not pairs.columns
    assert pairs.origin.input_starts == (0, 84, 84, 174)
    excerpt = pairs.origin.excerpt
    row = excerpt["t1"] - 0.5
    read = row < 156
    np.testing.assert_array_equal(excerpt["q1"], np.where(read, row, np.nan))
    np.testing.assert_array_equal(excerpt["q2"], np.where(read, 2 * row, np.nan))
    np.testing.assert_array_equal(
        np.diff(excerpt["event"][read]) == 0, np.diff(row[read] // 3) == 0
    )
    assert np.isnan(excerpt["event"][~read]).all()


def test_unused_columns_follow_lists():
    table = {"ch1": [[1, 2], [], [3]], "ch2": [[2, 3], [], [1]], "q1": [[5, 6], [], [7]]}
    table |= {"t1": [[0, 0], [], [0]], "t2": [0, 0, 0], "event": [4, 5, 6], "q2": [[1], [], [1]]}
    excerpt = load_pairs(ak.Array(table), ReadOptions(s12=0)).origin.excerpt
    assert excerpt["q1"].tolist() == [5, 6, 7]
    assert excerpt["event"].tolist() == [0, 0, 1]
    assert np.isnan(excerpt["q2"]).all()


@pytest.mark.parametrize("want", [(), ("q1", "q2")])
def test_a_flaw_in_a_column_that_is_not_needed_costs_no_row(tmp_path, want):
    path = tmp_path / "pairs.csv"
    path.write_text(
        "ch1,ch2,t1,t2,s12,q1,q2,event\n1,2,0,0,0,3,,0.5\n2,3,0,0,0,over,-999,\n1,3,0,0,0,4.5,6,1\n"
    )
    pairs = load_pairs(path, ReadOptions(missing=-999), want=want)
    assert len(pairs) == 3
    assert len(pairs.warnings) == bool(want)
    np.testing.assert_array_equal(pairs.origin.excerpt["q1"], [3, np.nan, 4.5])
    np.testing.assert_array_equal(pairs.origin.excerpt["q2"], [np.nan, np.nan, 6])
    with pytest.raises(gpucal.GpucalError, match=r"line 3.*over"):
        load_pairs(path, ReadOptions(), need=("q1", "q2"))


@pytest.mark.parametrize("shares", [1, 3])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("per_value", [1, 1000])
def test_the_values_of_the_by_column_are_on_record(shares, packed, per_value):
    table = numbered(0, 70_000)
    table["run"] = 2**60 + np.random.default_rng(0).permutation(70_000) // per_value
    source = Source.of(table, {"by": "run"})
    if packed:
        source = Source.of(gpucal.read_pairs(table, by="run"), {})
    parts = [share.load() for share in source.split(shares)]
    origin = join_origins([p.origin for p in parts], [*map(len, parts)], [()] * shares)
    distinct = np.unique(table["run"][table["ch1"] != table["ch2"]])
    assert origin.by_is_thinned == (per_value == 1)
    if origin.by_is_thinned:
        ranks = np.searchsorted(distinct, origin.by_values)
        assert (distinct[ranks] == origin.by_values).all()
        assert ranks[[0, -1]].tolist() == [0, len(distinct) - 1]
        np.testing.assert_allclose(ranks, np.linspace(0, len(distinct), MOST_BY_VALUES), atol=30)
    else:
        np.testing.assert_array_equal(origin.by_values, distinct)
