import pickle
import subprocess
import sys
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import uproot

from gpucal import read_pairs
from gpucal._base.errors import InputError
from gpucal._data.channels import factorize
from gpucal._reading.options import ReadOptions
from gpucal._reading.pairs import load_pairs, split_sources, stream_pairs
from gpucal._reading.tables import read_table, write_table
from tests.tables import EPOCH, PAIRS, ROWS, as_text, read_hits, rows_of

RECORDS = np.rec.fromarrays(PAIRS.values(), names=list(PAIRS))
EVENTS = {
    "run": np.array([7, 7, 8]),
    "channel": ak.Array([[1, 2], [], [3]]),
    "time": ak.Array([[EPOCH, EPOCH + 1], [], [EPOCH + 2]]),
}


def write_root(path, trees, make="mktree"):
    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        for name, columns in trees:
            getattr(file, make)(name, columns)
    return path


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.parquet": lambda path: pq.write_table(pa.table(PAIRS), path),
    "parquet.dat": lambda path: pq.write_table(pa.table(PAIRS), path),
    "a.feather": lambda path: pyarrow.feather.write_feather(pa.table(PAIRS), path),
    "tree.root": lambda path: write_root(path, [("pairs", PAIRS)]),
    "ntuple.root": lambda path: write_root(path, [("pairs", PAIRS)], "mkrntuple"),
    "folder.root": lambda path: write_root(path, [("run/7/pairs", PAIRS)]),
    "at 12:30.root:1.root": lambda path: write_root(path, [("pairs", PAIRS)]),
    "columns.npz": lambda path: np.savez(path, **PAIRS, run=7, notes=np.array([{}])),
    "records.npz": lambda path: np.savez_compressed(path, pairs=RECORDS, run=7),
    "records.npy": lambda path: np.save(path, RECORDS),
    "compound.h5": lambda path: write_hdf5(path, {"data/pairs": RECORDS, "run": [7]}),
    "columns.h5": lambda path: write_hdf5(path, {f"data/{k}": v for k, v in PAIRS.items()}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_pairs(name, tmp_path, small_chunks):
    WRITERS[name](tmp_path / name)
    assert rows_of(read_pairs(tmp_path / name)) == ROWS


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_truncated_file_is_refused(name, share, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=f"{name}.*(truncated|corrupt)"):
        read_pairs(path)


def test_a_flipped_bit_in_our_parquet_is_found(tmp_path):
    times = np.random.default_rng(0).random(1000)
    write_table(path := tmp_path / "a.parquet", {"time": times})
    content = bytearray(path.read_bytes())
    content[4000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt"):
        read_table(path, ["time"])


def test_what_is_no_table(tmp_path, write):
    causes = {
        Path(__file__).parent: "folder with no table",
        tmp_path / "absent.csv": "No such file",
        write(as_text(), "a.parquet"): "not the Parquet file",
        write(b"PK\x03\x04", "a.xlsx"): "save it as CSV",
        7: "not a table",
        (): "no input",
    }
    for source, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_pairs(source)


def test_the_newest_cycle_of_a_tree_is_read_once(tmp_path):
    older = {name: column[:2] for name, column in PAIRS.items()}
    path = write_root(tmp_path / "a.root", [("pairs", older), ("pairs", PAIRS)])
    assert rows_of(read_pairs(path)) == ROWS
    assert rows_of(read_pairs(path, tree="pairs;1")) == ROWS[:2]


def test_several_trees_are_listed(tmp_path):
    path = write_root(tmp_path / "a.root", [("run/pairs", PAIRS), ("other", {"x": np.ones(2)})])
    for tree in (None, "absent"):
        with pytest.raises(InputError, match="--tree from: run/pairs, other"):
            read_pairs(path, tree=tree)
    assert rows_of(read_pairs(path, tree="pairs")) == ROWS


def test_the_layout_of_the_papers_authors(tmp_path):
    values = {"channelId": (5, 9), "time": (12.0, 10.0), "distance": (434.0, 100.0)}
    tree = {f"{name}{k + 1}": np.array([both[k]]) for name, both in values.items() for k in (0, 1)}
    path = write_root(tmp_path / "a.root", [("t", tree)])
    assert rows_of(read_pairs(path, speed=167)) == [(5, 9, 0)]


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple", "parquet", "awkward", "lists"])
def test_per_event_lists_are_flattened(kind, tmp_path, small_chunks):
    source = tmp_path / "events"
    if kind == "parquet":
        ak.to_parquet(ak.Array(EVENTS), source)
    elif kind == "awkward":
        source = ak.Array(EVENTS)
    elif kind == "lists":
        source = pd.DataFrame({name: column.tolist() for name, column in EVENTS.items()})
    else:
        write_root(source, [("events", EVENTS)], kind)
    hits = read_hits(source, ReadOptions(), need=["event", "run"])
    assert {name: column.tolist() for name, column in hits.columns.items()} == {
        "channel": [1, 2, 3],
        "time": [EPOCH, EPOCH + 1, EPOCH + 2],
        "run": [7, 7, 8],
        "event": [0, 0, 2],
    }


def test_lists_of_one_event_must_agree_in_length(tmp_path):
    path = write_root(tmp_path / "a.root", [("t", EVENTS | {"time": ak.Array([[1], [2], [3]])})])
    with pytest.raises(InputError, match="entry 0 of t: channel has 2 values, but time has 1"):
        read_hits(path, ReadOptions())


def test_flat_hits_without_events_are_refused_where_events_are_needed(write):
    with pytest.raises(InputError, match="no column event"):
        read_hits(write("channel,time\n1,2\n"), ReadOptions(), need=["event"])


def test_equal_events_of_two_files_stay_apart(write):
    paths = [write(f"event,channel,time,charge\n1,{n},2,\n", f"{n}.csv") for n in ("5", "A")]
    hits = read_hits(paths, ReadOptions(), want=["event", "charge"])
    assert (hits.source.tolist(), hits.columns["channel"].tolist()) == ([0, 1], ["5", "A"])
    assert np.isnan(hits.columns["charge"]).all()


def test_large_integer_times_are_not_joined_with_floats(write):
    paths = [write(f"channel,time\n1,{time}\n", f"{time}.csv") for time in (EPOCH, 0.5)]
    with pytest.raises(InputError, match="no type holds both"):
        read_hits(paths, ReadOptions())


def test_the_fraction_comes_with_corrected_times(write):
    path = write(f"channel,time,time_corrected,time_fraction\n1,0,{EPOCH},0.25\n2,0,,nan\n")
    hits = read_hits(path, ReadOptions({"time": "time_corrected"}))
    assert (hits.columns["time"].tolist(), hits.columns["time_fraction"].tolist()) == (
        [EPOCH],
        [0.25],
    )
    assert "time_fraction" not in read_hits(path, ReadOptions()).columns


def test_parquet_nulls_dictionaries_and_timestamps(tmp_path):
    table = {
        "ch1": pa.array(["A", "B", None, "A"]).dictionary_encode(),
        "ch2": ["B", "C", "C", "C"],
        "t1": pa.array([EPOCH + 3, None, 0, EPOCH + 1000], pa.timestamp("ns", "UTC")),
        "t2": pa.array([EPOCH // 1000] * 4, pa.timestamp("us")),
        "s12": pa.array([0, 0, 0, 1], pa.duration("us")),
        "weight": [2, 1, 1, None],
    }
    pq.write_table(pa.table(table), path := tmp_path / "a.parquet")
    pairs = read_pairs(path)
    assert rows_of(pairs) == [("A", "B", 4), ("A", "C", 1)]
    assert pairs.dropped == {"empty ch1": 1, "empty t1": 1}
    np.testing.assert_array_equal(pairs.columns["weight"], [2, np.nan])
    with pytest.raises(InputError, match="its own unit"):
        read_pairs(path, time_unit="ps")


def test_a_long_column_of_names():
    names = np.array(["Süd", "A", ""])[np.arange(90_000) % 3]
    table = {"channel": pa.array(names, mask=names == "").slice(1), "time": np.zeros(89_999)}
    hits = read_hits(table, ReadOptions())
    assert hits.columns["channel"][:3].tolist() == ["A", "Süd", "A"]
    assert hits.dropped == {"empty channel": 30_000}


def test_many_names_are_coded_as_sorting_codes_them():
    names = np.random.default_rng(0).choice(["b", "ab", "ba", "Süd", "a", "10", "9"], 5000)
    np.testing.assert_equal(factorize(names[::2]), np.unique(names[::2], return_inverse=True))


def test_npz_is_never_unpickled(tmp_path):
    np.savez(path := tmp_path / "a.npz", **PAIRS | {"ch1": PAIRS["ch1"].astype(object)})
    with pytest.raises(InputError, match="pickled"):
        read_pairs(path)


class OnDevice:
    """What gpucal uses of a CuPy array."""

    __cuda_array_interface__ = None
    ndim = 1

    def __init__(self, values):
        self.get = values.copy

    def __len__(self):
        return len(self.get())


IN_MEMORY = {
    "dict": lambda: PAIRS,
    "lists": lambda: {name: column.tolist() for name, column in PAIRS.items()},
    "big-endian": lambda: RECORDS.astype(RECORDS.dtype.newbyteorder(">")),
    "pandas": lambda: pd.DataFrame(PAIRS, index=[3, 1, 2, 0]),
    "pandas index": lambda: pd.DataFrame(PAIRS).set_index(["ch1", "ch2"]),
    "pandas categories": lambda: pd.DataFrame(PAIRS).astype({"ch1": "category"}),
    "polars": lambda: pl.DataFrame(PAIRS),
    "Arrow": lambda: pa.concat_tables([pa.table(PAIRS)[:1], pa.table(PAIRS)[1:]]),
    "awkward": lambda: ak.Array(PAIRS),
    "device": lambda: {name: OnDevice(column) for name, column in PAIRS.items()},
}


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_tables_in_memory(kind, small_chunks):
    assert rows_of(read_pairs(IN_MEMORY[kind]())) == ROWS


@pytest.mark.parametrize(
    "table", [dict, pl.DataFrame, pa.table, ak.Array, lambda c: pd.DataFrame(c, dtype="Int64")]
)
def test_an_empty_cell_in_memory_keeps_integers_exact(table):
    columns = {"ch1": [1, 1], "ch2": [2, 2], "t1": [EPOCH + 3, None], "t2": [EPOCH, EPOCH]}
    pairs = read_pairs(table(columns), s12=0)
    assert (rows_of(pairs), pairs.dropped) == ([(1, 2, 3)], {"empty t1": 1})


def test_files_of_a_run_may_differ_in_format_order_and_width(tmp_path, write):
    narrow = dict(reversed(PAIRS.items())) | {
        "ch1": PAIRS["ch1"].astype(np.uint8),
        "event": [1] * 4,
    }
    write_table(other := tmp_path / "b.parquet", narrow)
    pairs = read_pairs([write(as_text()), other])
    assert (rows_of(pairs), pairs.columns) == (ROWS * 2, {})
    assert "b.parquet has event" in pairs.warnings[0]


def test_weights_in_only_some_files_are_refused(write):
    paths = [write(as_text()), write(as_text(columns=PAIRS | {"weight": [1] * 4}), "b.csv")]
    for read in (read_pairs, lambda paths: split_sources(paths, ReadOptions(), 2)):
        with pytest.raises(InputError, match=r"b.csv has weight, but .*table.csv does not"):
            read(paths)


def test_a_file_named_twice_is_refused(write, tmp_path):
    (link := tmp_path / "link.csv").symlink_to(path := write(as_text()))
    with pytest.raises(InputError, match="named twice"):
        read_pairs([path, link])


def test_only_the_columns_asked_for_are_kept():
    table = PAIRS | {name: [1] * 4 for name in ("q1", "q2", "weight", "d1", "d2")}
    options = ReadOptions(min_charge=1, speed=1)
    assert list(load_pairs(table, options, want=["weight", "event"]).columns) == ["weight"]
    with pytest.raises(InputError, match="no column event"):
        load_pairs(table, options, need=["event"])


def test_streamed_chunks_add_up(small_chunks):
    chunks = list(stream_pairs(PAIRS | {"ch2": [2, 30, 30, 1]}, ReadOptions()))
    assert [rows_of(chunk) for chunk in chunks] == [ROWS[:2], ROWS[3:]]
    assert [chunk.dropped for chunk in chunks] == [{}, {"self-pair": 1}]
    with pytest.raises(InputError, match=r"no usable pairs .*4 self-pair"):
        list(stream_pairs(PAIRS | {"ch2": PAIRS["ch1"]}, ReadOptions()))


@pytest.mark.parametrize(
    ("shares", "sizes"), [(1, [12]), (2, [6, 6]), (3, [4, 4, 4]), (50, [4] + [1] * 8)]
)
def test_shares_keep_the_order_of_rows(shares, sizes, tmp_path):
    write_table(first := tmp_path / "a.root", PAIRS)
    pq.write_table(
        pa.concat_tables([pa.table(PAIRS)] * 2), tmp_path / "b.parquet", row_group_size=1
    )
    split = split_sources([first, tmp_path / "b.parquet"], ReadOptions(), shares)
    split, options = pickle.loads(pickle.dumps((split, ReadOptions())))
    rows = [rows_of(load_pairs(parts, options)) for parts in split]
    assert [len(share) for share in rows] == sizes
    assert [row for share in rows for row in share] == ROWS * 3


def test_too_many_pairs_are_refused_before_reading(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("pairs", (10**13,), RECORDS.dtype, chunks=(1024,))
    with pytest.raises(InputError, match=r"10,000,000,000,000 pairs need 120000.0 GB"):
        read_pairs(path)


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_plain_files_import_nothing_heavy(suffix, tmp_path):
    write_table(path := tmp_path / f"a{suffix}", PAIRS)
    code = (
        "import sys, numpy, gpucal; from gpucal._store import files as store;"
        f"ids = gpucal.read_pairs({str(path)!r}).channels;"
        "result = gpucal.Calibration(ids, ids / 2, ids, ids, numpy.full(4, 'ok'));"
        f"result.save({str(path)!r} + '.csv');"
        "print({'pandas', 'pyarrow.compute', 'scipy', 'uproot', 'psutil'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
