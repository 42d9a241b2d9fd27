"""The forms that digitisers and their software write."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest

import gpucal
from gpucal._base.errors import InputError
from gpucal._jobs.corrector import Corrector
from gpucal._reading.options import ReadOptions
from gpucal._reading.tables import read_table, write_table
from tests.tables import PAIRS, ROWS, as_text, calibration_of, read_hits, rows_of

BRANCHES = Path(__file__).parent / "files" / "branches.root"
BODY = as_text().split("\n", 1)[1]
IN_PS = [(a, b, delta / 1000) for a, b, delta in ROWS]


def columns_of(source, need=(), **options):
    hits = read_hits(source, ReadOptions(**options), need)
    return {name: column.tolist() for name, column in hits.columns.items()}


@pytest.mark.parametrize("tree", ["fixed", "arrays"])
@pytest.mark.parametrize("step", [1, 100])
def test_leaf_lists(tree, step, monkeypatch):
    monkeypatch.setattr("gpucal._formats.root._FIRST_EVENTS", step)
    assert columns_of(BRANCHES, ["event"], tree=tree) == {
        "channel": [0, 1, 10, 11, 20, 21],
        "time": [0.5, 1.5, 100.5, 101.5, 200.5, 201.5],
        "event": [0, 0, 1, 1, 2, 2],
    }


def test_a_leaf_list_with_a_counter():
    found = columns_of(BRANCHES, tree="counted", columns={"channel": "n", "time": "hits.time"})
    assert found == {"channel": [1, 2, 2], "time": [100.5, 200.5, 201.5]}


def test_apply_names_and_leaves_out_what_it_cannot_read():
    corrected = gpucal.apply(BRANCHES, calibration_of([0, 1], [0.5, 1]), tree="objects")
    assert list(corrected) == ["channel", "shape", "time", "correction", "time_corrected"]
    assert corrected["time_corrected"][:2].tolist() == [0, 0.5]
    assert corrected.summary["warnings"][0].endswith("not in the output: notes")
    with pytest.raises(InputError, match=r"branch notes holds C\+\+ objects"):
        columns_of(BRANCHES, tree="objects", columns={"time": "notes"})


@pytest.mark.parametrize("delimiter", [";", ",", "\t", " "])
def test_a_waveform_that_runs_on(delimiter, write, small_chunks):
    text = "channel;time;SAMPLES\n1;5;70;71;72\n2;6;80\n3;7;90;91\n".replace(";", delimiter)
    assert columns_of(write(text)) == {"channel": [1, 2, 3], "time": [5, 6, 7]}
    copied = gpucal.apply(write(text), calibration_of([1], [0]))["SAMPLES"]
    assert [cell.replace(";", " ") for cell in copied] == ["70 71 72", "80", "90 91"]


def test_decimal_commas_are_no_waveform(write):
    with pytest.raises(InputError, match="too long"):
        columns_of(write("channel,time,charge,note\n1,5,25,7,5,0\n2,6,75,8,5,0\n"))


EVENT_FORMS = [
    "// list\n Stamp TrgID Ch ToA\n  0.5     7 00 1.5\n           01 2.5\n           02 3.5\n"
    " 50.5     8 00 4.5\n           02 5.5\n",
    "Stamp,TrgID,Ch,ToA\r\n0.5,7,0,1.5\r\n,,1,2.5\r\n,,2,3.5\r\n50.5,8,0,4.5\r\n,,2,5.5\r\n",
    "Ch  ToA Stamp TrgID\n00  1.5   0.5     7\n01  2.5\n02  3.5\n00  4.5  50.5     8\n02  5.5\n",
    "Ch;ToA;TrgID\n0;1,5;7\n1;2,5;\n2;3,5;\n0;4,5;8\n2;5,5;\n",
]
JANUS = {"channel": "Ch", "time": "ToA", "event": "TrgID"}


@pytest.mark.parametrize("text", EVENT_FORMS, ids=range(len(EVENT_FORMS)))
def test_rows_that_leave_their_event_blank(text, write, small_chunks):
    assert columns_of(write(text), ["event"], columns=JANUS) == {
        "channel": [0, 1, 2, 0, 2],
        "time": [1.5, 2.5, 3.5, 4.5, 5.5],
        "event": [7, 7, 7, 8, 8],
    }


def test_other_blanks_are_not_filled(write):
    assert columns_of(write("time,channel\n1,1\n,2\n,3\n4,4\n"))["channel"] == [1, 4]
    with pytest.raises(InputError, match="line 8: the row is cut short"):
        columns_of(write(EVENT_FORMS[0] + "100.5 9\n"), columns=JANUS)


def test_vectors_of_vectors(tmp_path, small_chunks):
    with h5py.File(path := tmp_path / "a.lh5", "w") as file:
        for name, values in {"channel": [1, 2, 3, 4], "time": [0, 0.002, 1, 1.005]}.items():
            file[f"evt/{name}/flattened_data"] = values
            file[f"evt/{name}/cumulative_length"] = np.array([2, 2, 4], np.uint32)
        file["evt/time"].attrs["units"] = "us"
        file["evt/run"] = [7, 7, 8]
    assert columns_of(path, ["event", "run"])["event"] == [0, 0, 2, 2]
    assert gpucal.build_pairs(path, window=9).delta == pytest.approx([-2, -5])
    with h5py.File(path, "a") as file:
        file["evt/time/cumulative_length"][2] = 9
    with pytest.raises(InputError, match="cumulative_length of /evt/time does not fit"):
        columns_of(path)


@pytest.mark.parametrize("codec", ["zstd", "lz4"])
def test_more_compressions(codec, write):
    halves = as_text()[:30], as_text()[30:]
    packed = b"".join(pa.compress(half.encode(), codec, asbytes=True) for half in halves)
    assert rows_of(gpucal.read_pairs(write(packed))) == ROWS
    with pytest.raises(InputError, match="truncated or corrupt"):
        gpucal.read_pairs(write(packed[:-5]))


def test_gzipped_text_is_written(tmp_path):
    write_table(path := tmp_path / "a.CSV.gz", PAIRS)
    assert gzip.decompress(path.read_bytes()).startswith(b"ch1,ch2,t1,t2,s12\n1,2,1010.5")
    calibration_of([1, 2], [0.5, -0.5]).save(path)
    assert gpucal.load(path).offsets.tolist() == [0.5, -0.5]


@pytest.mark.parametrize(
    "text",
    [
        "ch1,ch2,t1 [ps],t2 [ps],s12 [ps]\n" + BODY,
        "ch1,ch2,T1(ps),t2/ps,s12\n" + BODY,
        "ch1,ch2,t1\xa0[ps],t2\xa0(psec),s12\n" + BODY,
        "ch1 ch2 t1 [ps] t2 [ps] s12\n" + BODY.replace(",", " "),
        "ch1,ch2,t1,t2,s12\n,,ps,ps,ps\n" + BODY,
        "ch1,ch2,t1,t2,s12\n# -,-,[ps],[ps],[ps]\n" + BODY,
        "ch1 ch2 t1 t2 s12\n- - ps ps ps\n" + BODY.replace(",", " "),
        "".join(f"ch1,ch2,t1,t2,s12\n,,ps,ps,ps\n{row}\n" for row in BODY.split()),
    ],
    ids=range(8),
)
def test_a_stated_unit_is_used(text, write):
    for keywords in {}, {"time_unit": "ps"}:
        np.testing.assert_allclose(rows_of(gpucal.read_pairs(write(text), **keywords)), IN_PS)
    with pytest.raises(InputError, match=r"in ps.*but --time-unit is ns"):
        gpucal.read_pairs(write(text), time_unit="ns")


def test_units_that_differ_or_are_unknown(write):
    def read(header, **keywords):
        return gpucal.read_pairs(write(f"ch1,ch2,{header}\n1,2,5000,2000,1\n"), **keywords)

    assert read("t1 [ps],t2 [ps],s12 [ns]").delta.tolist() == [2]
    assert read("t1 [TDC],t2 [TDC],s12 [TDC]", time_unit="2ns").delta.tolist() == [5998]
    assert "--time-unit" in read("t1 [TDC],t2 [TDC],s12").warnings[0]
    assert "--time-unit" in read("a_ps,b_ps,s12", columns={"t1": 2, "t2": 3}).warnings[0]
    for header in "t1 [ps],t2 [ns],s12", "t1 [ps],t2,s12":
        with pytest.raises(InputError, match="one unit"):
            read(header)
    with pytest.raises(InputError, match="different units"):
        gpucal.read_pairs([write("ch1,ch2,t1/ps,t2/ps,s12\n" + BODY), PAIRS])
    assert gpucal.load(write("channel,offset [ps]\n1,250\n")).offsets.tolist() == [0.25]


@pytest.mark.parametrize("suffix", ["csv", "root"])
def test_corrected_times_keep_the_unit(suffix, write, tmp_path):
    hits, output = write("channel,time\n,ps\n1,5000\n2,2000\n"), tmp_path / f"out.{suffix}"
    Corrector(hits, [calibration_of([1, 2], [1, -1])], ReadOptions()).write(output)
    assert read_table(output, ["time_corrected"])["time_corrected"].tolist() == [4000, 3000]
    again = gpucal.build_pairs(output, window=5, columns={"time": "time_corrected"})
    assert rows_of(again) == [(2, 1, -1)]


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_no_break_space_in_a_name(delimiter, write):
    path = write("channel,time\xa0stamp\n1,5\n".replace(",", delimiter))
    assert columns_of(path, columns={"time": "time stamp"})["time"] == [5]


def test_a_no_break_space_in_a_channel(write):
    path = write("channel,time\nPMT\xa0A,5\nPMT A,6\n")
    assert columns_of(path)["channel"] == ["PMT A", "PMT A"]
    for stored in "PMT A", "PMT\xa0A":
        for hits in path, {"channel": ["PMT\xa0A", "PMT A"], "time": [5, 6]}:
            corrected = gpucal.apply(hits, calibration_of([stored], [1]))
            assert corrected["time_corrected"].tolist() == [4, 5]
