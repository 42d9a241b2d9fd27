from itertools import combinations

import numpy as np
import pyarrow.parquet as pq
import pytest

import gpucal
from gpucal._base.errors import InputError
from tests.detectors.cases import SFGD, TOF, by_channels, match, one_event

EPOCH = 1_800_000_000_000_000_001


def stream(channel, time, **others):
    return {name: np.array(v) for name, v in {"channel": channel, "time": time, **others}.items()}


def unordered(table):
    columns = (table[name].tolist() for name in ("ch1", "t1", "ch2", "t2"))
    return sorted(sorted([(a, s), (b, t)]) for a, s, b, t in zip(*columns, strict=True))


@pytest.mark.parametrize("groups", [(), ("module",), ("event",), ("event", "module")])
def test_pairs_are_those_of_a_search_of_all(groups, monkeypatch):
    for module in ("table", "window"):
        monkeypatch.setattr(f"gpucal._detectors.{module}.BLOCK", 2)
    random = np.random.default_rng(1)
    hits = stream(random.integers(6, size=400), EPOCH + random.integers(1500, size=400))
    hits |= {name: random.integers(3, size=400) for name in groups}
    rows = list(zip(*(column.tolist() for column in hits.values()), strict=True))
    expected = [
        sorted([a[:2], b[:2]])
        for a, b in combinations(rows, 2)
        if a[0] != b[0] and abs(a[1] - b[1]) <= 10 and a[2:] == b[2:]
    ]
    table, _ = match(hits, window=10, within="module" if "module" in groups else None)
    assert unordered(table) == sorted(expected)


def test_hits_linked_by_the_window_share_an_event():
    table, summary = match(stream([1, 2, 3, 4, 5, 6], [0, 8, 16, 100, 105, 300]), window=10)
    events = by_channels(table, "event")
    assert events[1, 2] == events[2, 3] != events[4, 5]
    assert summary["dropped"] == {"no partner": 1}


def test_a_burst_is_left_out_and_reported():
    time = np.concatenate([[-12, -9], np.zeros(50_000, int), [500, 501]])
    table, summary = match(stream(np.arange(len(time)), time), window=10)
    assert len(table["ch1"]) == 1
    assert summary["dropped"] == {"noise burst": 50_001, "no partner": 1}
    assert "--max-hits" in summary["warnings"][0]


def test_the_burst_limit_is_inclusive():
    hits = stream(range(9), [0, 0, 0, 0, 50, 50, 50, 50, 50])
    table, summary = match(hits, window=1, max_hits=4)
    assert (len(table["ch1"]), summary["dropped"]) == (6, {"noise burst": 5})


def test_ticks_that_wrap_come_out_in_ns():
    clock = {"time_unit": "2.5ns", "period": 20480}
    table, _ = match(one_event([1, 2, 3], [2, 20479, 9000]), None, clock, window=7.5)
    assert by_channels(table, "t1", "t2") == {(2, 1): (0, 7.5)}
    with pytest.raises(InputError, match="turns of the clock"):
        match(stream([1, 2], [2, 20479]), None, clock, window=7.5)


def test_fractions_of_huge_times_are_kept():
    hits = stream([1, 2, 3], [EPOCH, EPOCH, EPOCH + 1], time_fraction=[0.375, 0.125, 0.25])
    hits["time_corrected"] = hits.pop("time")
    table, _ = match(hits, None, {"columns": {"time": "time_corrected"}}, window=1)
    assert by_channels(table, "t2") == {(2, 1): (0.25,), (1, 3): (0.875,)}


def test_geometries_keep_huge_times_exact():
    table, _ = match(one_event([35, 20, 3], EPOCH + np.arange(3)), SFGD)
    assert table["t1"].tolist() == [EPOCH, EPOCH + 1, EPOCH + 2]
    hits = one_event([0, 0, 2, 2], EPOCH + np.array([0, 1, 4, 4]), end=[0, 1, 0, 1])
    table, _ = match(hits, TOF)
    assert table["t1"] - table["t2"] == [3.5]


@pytest.mark.parametrize("how", [{"window": 5}, {"detector": SFGD}])
def test_equal_event_numbers_of_two_files_are_two_events(how, tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        path.write_text("event,channel,time\n1,35,0\n1,20,1\n1,3,2\n")
    pairs = gpucal.build_pairs(paths, **how)
    assert np.unique(pairs.columns["event"], return_counts=True)[1].tolist() == [3, 3]


def test_arca_hits_give_the_published_pairs(measured, cli, tmp_path):
    folder = measured / "km3net-arca"
    cli("pairs", folder / "hits.parquet", "--window", 25, "--within", "module", "-o", "p.parquet")
    ours, theirs = (
        {name: column.to_numpy() for name, column in zip(t.column_names, t.columns, strict=True)}
        for t in map(pq.read_table, [tmp_path / "p.parquet", folder / "pairs.parquet"])
    )
    assert len(ours["ch1"]) == 152_420
    assert unordered(ours) == unordered(theirs)
