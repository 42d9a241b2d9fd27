"""Maps of crates and boards, and the column that constants change with."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpucal import GpucalError
from gpucal._reading.options import ReadOptions
from gpucal._reading.pairs import load_pairs, split_sources
from gpucal._reading.units import read_unit_map

PAIRS = {"ch1": [1, 2, 3], "ch2": [2, 3, 1], "t1": [0, 0, 0], "t2": [0, 0, 0], "s12": [0, 0, 0]}


def test_levels_nest(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("Channel,crate,slot\n9,2,3\n4,1,3\n7,1,10\n5,1,3.0\n")
    found = read_unit_map(path, "crate, slot")
    crates, slots = found.levels
    assert found.channels.tolist() == [4, 5, 7, 9]
    assert crates.names.tolist() == ["1", "2"]
    assert slots.names.tolist() == ["1/3", "1/10", "2/3"]
    assert slots.parents.tolist() == [0, 0, 1]
    assert found.units_of(np.array([9, 8, 7])).tolist() == [[1, -1, 0], [2, -1, 1]]


def test_a_map_may_be_a_table_of_names():
    found = read_unit_map({"channel": ["b", "a"], "board": ["left", "right"]}, ["board"])
    (level,) = found.levels
    assert level.names[level.units].tolist() == ["right", "left"]


@pytest.mark.parametrize(
    ("rows", "levels", "message"),
    [
        ("1,1,1\n2,1,1\n1,1,2\n", "crate", "map.csv, line 4: channel 1 is listed again"),
        ("1,1,1\n2,1,\n", "crate,slot", "map.csv, line 3: empty slot"),
        ("1,1,1\n,1,1\n", "crate", "map.csv, line 3: empty channel"),
        ("1,1,1.5\n", "slot", "line 2: slot holds 1.5"),
        ("1,1,1\n", "crate,board", "no column board.*channel, crate, slot"),
        ("1,1,1\n", "crate,crate", "name different columns"),
        ("1,1,1\n", "crate,", "name different columns"),
        ("", "crate", "no rows"),
    ],
)
def test_a_bad_map_is_refused(tmp_path, rows, levels, message):
    (tmp_path / "map.csv").write_text("channel,crate,slot\n" + rows)
    with pytest.raises(GpucalError, match=message):
        read_unit_map(tmp_path / "map.csv", levels)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (f"{2**64 - 1},,{2**64 - 2}", [2**64 - 1, 2**64 - 2]),
        ("1.5,inf,-2", [1.5, -2]),
        ("1970-01-01T00:00:01,,1970-01-01T00:00:02", [10**9, 2 * 10**9]),
        ("1970-01-02,,1970-01-01", [86_400 * 10**9, 0]),
    ],
)
def test_by_is_exact_and_counts_empty_cells(tmp_path, cells, values):
    rows = [f"1,2,0,0,0,{cell}\n" for cell in cells.split(",")]
    (tmp_path / "pairs.csv").write_text("ch1,ch2,t1,t2,s12,Run\n" + "".join(rows))
    pairs = load_pairs(tmp_path / "pairs.csv", ReadOptions(by="run", time_unit="ps"))
    assert pairs.columns["by"].tolist() == values
    assert pairs.dropped == {"empty run": 1}


def test_by_must_exist_and_have_an_order():
    renamed = ReadOptions(by="run", columns={"run": "spill"})
    assert load_pairs(PAIRS | {"spill": [4, 5, 6]}, renamed).columns["by"].tolist() == [4, 5, 6]
    with pytest.raises(GpucalError, match="no column run"):
        load_pairs(PAIRS, ReadOptions(by="run"))
    with pytest.raises(GpucalError, match=r"run must hold numbers or dates.*'late'"):
        load_pairs(PAIRS | {"run": ["1", "late", "2"]}, ReadOptions(by="run"))


def test_file_is_the_place_among_all_inputs_in_every_share(tmp_path):
    paths, options = [tmp_path / f"{name}.parquet" for name in "cab"], ReadOptions(by="file")
    for path in paths:
        pq.write_table(pa.table(PAIRS), path, row_group_size=1)
    shares = [load_pairs(share, options) for share in split_sources(paths, options, 2)]
    assert len(shares) == 2
    for parts in shares, [load_pairs(paths, options)]:
        places = np.concatenate([part.columns["by"] for part in parts])
        assert places.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_units_that_look_alike():
    boards = ["FEB_1", "feb-1", "1-12", "11-2"]
    (warning,) = read_unit_map({"channel": [1, 2, 3, 4], "board": boards}, "board").warnings
    assert "'FEB_1' and 'feb-1' differ only" in warning


def test_too_many_levels():
    with pytest.raises(GpucalError, match="2,000 levels, but the limit is 32"):
        read_unit_map({"channel": [1]}, [f"level{number}" for number in range(2000)])
