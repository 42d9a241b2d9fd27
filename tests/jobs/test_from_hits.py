"""Hits straight into every command, against the offsets that they were made with."""

import json
from functools import partial

import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError
from gpucal._detectors.build import Matching
from gpucal._jobs.source import Source
from gpucal._reading.options import ReadOptions
from gpucal._reading.tables import write_table
from gpucal._solver.gains.steps import log_ratios
from tests.tables import rows_of

OFFSETS = np.array([0, 3, -2, 5, -6, 1, 2, -3.0])
NAMES = [f"{board}/{channel}" for board in range(2) for channel in range(4)]
BOTH = {"channel": "board,input"}


def digitised(events=300, seed=0):
    """Two boards of four inputs."""
    random = np.random.default_rng(seed)
    event, channel = np.nonzero(random.random((events, 8)) < 0.6)
    time = 1e4 * event + OFFSETS[channel] + random.normal(0, 0.1, len(event))
    charge = random.uniform(50, 100, events)[event] * np.exp(0.02 * OFFSETS[channel])
    columns = {"event": event, "channel": channel, "time": time, "charge": charge}
    return columns | {"board": channel // 4, "input": channel % 4}


def rows(table, chosen, without=()):
    return {name: column[chosen] for name, column in table.items() if name not in without}


def written(folder, tables, suffix="csv"):
    folder.mkdir(exist_ok=True)
    for number, table in enumerate(tables):
        write_table(folder / f"{number}.{suffix}", table)
    return folder


def assert_true(result):
    np.testing.assert_allclose(result.offsets, OFFSETS, atol=0.05)


def test_one_step_gives_what_two_do(cli, tmp_path):
    cli("simulate", "bars", "--hits", "--events", "2e3", "-o", "h.csv.gz")
    hits, detector = tmp_path / "h.csv.gz", tmp_path / "h-detector.toml"
    cli("pairs", hits, "--detector", detector, "-o", "p.parquet")
    flags = "--robust", "--errors", "--json", "-o", "one.json"
    summary = json.loads(cli("calibrate", hits, "--detector", detector, *flags).stdout)
    one = gpucal.load(tmp_path / "one.json")
    two = gpucal.calibrate(tmp_path / "p.parquet", robust=True, errors=True)
    np.testing.assert_allclose([one.offsets, one.errors], [two.offsets, two.errors], atol=1e-6)
    assert summary["pairs"] == two.summary["pairs"] < summary["hits"]
    assert one.settings["detector"] == str(detector)


def test_every_function_takes_hits():
    hits = digitised()
    result = gpucal.calibrate(hits, window=50)
    assert_true(result)
    check = gpucal.validate(digitised(seed=1), result, window=50).summary
    assert check["resolution_after"] == pytest.approx(0.1, rel=0.1)
    assert gpucal.inspect(hits, window=50).summary["hits"] == len(hits["time"])
    np.testing.assert_allclose(gpucal.gain(hits, window=50).offsets, 0.02 * OFFSETS, atol=1e-3)
    with pytest.raises(InputError, match="distances d1 and d2"):
        gpucal.calibrate(hits, window=50, fit_speed=True)


def test_the_checks_see_the_times_as_they_were_stored():
    hits = digitised()
    hits["time"] = np.rint(1e3 * (hits["time"] - 1e4 * hits["event"] + 100)).astype(int)
    assert_true(gpucal.calibrate(hits, window=50, time_unit="ps"))
    hits["time"][np.random.default_rng(0).random(len(hits["time"])) < 0.4] = 0
    assert "--missing 0" in " ".join(gpucal.calibrate(hits, window=50, time_unit="ps").warnings)


@pytest.mark.parametrize("order", ["by event", "nearly", "one late", "shuffled", "two halves"])
@pytest.mark.parametrize("threads", ["1", "2"])
def test_any_order_of_the_hits_gives_the_same_pairs(order, threads, monkeypatch):
    hits, random = digitised(), np.random.default_rng(0)
    expected = rows_of(gpucal.build_pairs(hits, window=50))
    monkeypatch.setattr("gpucal._formats.in_memory.CHUNK_ROWS", 100)
    monkeypatch.setattr("gpucal._detectors.table.BLOCK", 30)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    place = np.arange(count := len(hits["time"]))
    keys = {
        "by event": place,
        "nearly": place + 20 * random.random(count),
        "one late": np.where(place == 7, count, place),
        "shuffled": random.random(count),
        "two halves": hits["board"],
    }
    hits = rows(hits, np.argsort(keys[order], kind="stable"))
    assert rows_of(gpucal.build_pairs(hits, window=50)) == expected
    matching = Matching(hits, ReadOptions(window=50))
    read_at_first = matching.run(lambda blocks: min(matching.hits.usable for _ in blocks))
    assert (read_at_first < count / 2) == (order in ("by event", "nearly"))
    assert matching.summary()["hits"] == count


def test_a_type_that_widens_late_costs_no_precision(write, small_chunks, tmp_path):
    path = write("event,channel,time\n0,1,0\n0,2,1\n1,1,9\n1,2,9\n2,1,0\n2,2,0\n3,1,0.5\n3,A,1\n")
    expected = [("1", "2", -1), ("1", "2", 0), ("1", "2", 0), ("1", "A", -0.5)]
    assert rows_of(gpucal.build_pairs(path, window=5)) == expected


@pytest.mark.parametrize("columns", [BOTH, {"channel": ["BOARD", 4]}])
def test_several_columns_name_a_channel(columns):
    hits = rows(digitised(), slice(None), without=["channel"])
    result = gpucal.calibrate(hits, window=50, columns=columns)
    assert (result.channels.tolist(), list(result.warnings)) == (NAMES, [])
    assert_true(result)
    corrections = gpucal.apply(hits, result, columns=columns)["correction"]
    np.testing.assert_allclose(corrections, OFFSETS[4 * hits["board"] + hits["input"]], atol=0.05)
    with pytest.raises(InputError, match="channel=BOARD,CHANNEL"):
        gpucal.apply(hits, result, columns={"channel": "input"})


@pytest.mark.parametrize(
    ("header", "name"), [("board,input", "{},{}"), ("board,channel", "{0},{0}/{1}")]
)
def test_a_map_names_channels_either_way(header, name, write):
    lines = [f"{name.format(n // 4, n % 4)},{300 * n},0,0\n" for n in range(8)]
    detector = {"kind": "positions", "source": [0, 0, 0], "speed": 300}
    detector["map"] = write(f"{header},x,y,z\n{''.join(lines)}")
    hits = digitised()
    hits["time"] += hits.pop("channel")
    assert_true(gpucal.calibrate(hits, detector=detector, columns=BOTH))


@pytest.mark.parametrize("name", ["BOARD", "dom_id", "hits.slot", "fModuleID"])
def test_a_column_that_completes_the_id_is_noticed(name, tmp_path):
    hits = digitised()
    whole, hits["channel"], hits[name] = hits["channel"], hits.pop("input"), hits.pop("board")
    hits |= {"run": hits["event"] // 100, "flag": hits["event"] % 2}

    def warnings(source, **keywords):
        return " ".join(gpucal.build_pairs(source, window=50, **keywords).warnings)

    assert f"--column channel={name},channel" in warnings(hits)
    assert f"--column channel={name},channel" in warnings(hits, within=name)
    boards = written(tmp_path / "run", [rows(hits, hits[name] == board) for board in (0, 1)])
    assert f"--column channel={name},channel" in warnings(boards)
    assert not warnings(hits, where=f"{name} == 1")
    assert not warnings(hits | {"channel": whole})
    assert not warnings(hits | {"channel": whole}, columns={"channel": name})


def test_pairs_may_name_channels_by_several_columns():
    table = {
        "board1": [0, 1, 0, 1],
        "ch1": [1, 1, 2, 2],
        "board2": [1, 0, 0, 1],
        "ch2": [3, 3, 4, 4],
    }
    table |= {"t1": [5, 6, 7, 8], "t2": [0] * 4, "s12": [0] * 4}
    assert "ch1=board1,ch1" in gpucal.read_pairs(table).warnings[0]
    pairs = gpucal.read_pairs(table, columns={"ch1": "board1,ch1", "ch2": "board2,ch2"})
    assert (rows_of(pairs)[:2], pairs.warnings) == ([("0/1", "1/3", 5), ("1/1", "0/3", 6)], ())


@pytest.mark.parametrize("without", [(), ("event",)])
def test_parallel_files_are_merged_on_request(without, tmp_path):
    hits = digitised()
    files = written(tmp_path / "a", [rows(hits, hits["channel"] == n, without) for n in range(8)])
    assert_true(gpucal.calibrate(files, window=50, merge_files=True))
    with pytest.raises(InputError, match="--merge-files"):
        gpucal.calibrate(files, window=50)
    boards = written(tmp_path / "b", [rows(hits, hits["board"] == n, without) for n in range(2)])
    assert "--merge-files" in gpucal.build_pairs(boards, window=50).warnings[0]
    runs = written(tmp_path / "c", [hits, hits])
    assert "leave out --merge" in gpucal.build_pairs(runs, window=50, merge_files=True).warnings[0]


def test_repeated_event_numbers_are_noticed_and_can_be_completed():
    made = gpucal.simulate("bars", hits=True, events=400)
    expected = gpucal.build_pairs(made.table, detector=made.detector)
    hits = made.table | dict(
        zip(("run", "event"), np.divmod(made.table["event"], 200), strict=True)
    )
    assert "event=run,event" in gpucal.build_pairs(hits, detector=made.detector).warnings[0]
    pairs = gpucal.build_pairs(hits, detector=made.detector, columns={"event": "run,event"})
    assert (sorted(rows_of(pairs)), pairs.warnings) == (sorted(rows_of(expected)), ())


@pytest.mark.parametrize("by", ["run", "file"])
@pytest.mark.parametrize("shares", [1, 2, 5])
def test_shares_of_hits_add_up(by, shares, tmp_path):
    runs = [digitised(20, seed) for seed in range(3)]
    runs = [hits | {"run": np.full(len(hits["time"]), n)} for n, hits in enumerate(runs)]
    source = Source.of(written(tmp_path / "a", runs), {"window": 50, "by": by}, want=("event",))
    parts = [share.load() for share in source.split(shares)]
    sizes = [len(gpucal.build_pairs(hits, window=50)) for hits in runs]
    found = {name: np.concatenate([p.columns[name] for p in parts]) for name in ("by", "event")}
    assert found["by"].tolist() == np.repeat(range(3), sizes).tolist()
    assert (np.diff(found["event"]) >= 0).all()
    assert sum(part.origin.hits for part in parts) == sum(len(hits["time"]) for hits in runs)
    assert source.load().origin.input_starts == (0, sizes[0], sizes[0] + sizes[1])


def test_workers_match_their_own_files(cli, tmp_path):
    written(tmp_path / "a", [digitised(seed=seed) for seed in range(2)], "parquet")
    flags = "--window", 50, "--column", "channel=board,input", "--where", "event > 9"
    done = cli(
        "calibrate", "a", *flags, "--workers", 2, "--backend", "cpu", "--json", "-o", "o.json"
    )
    there = gpucal.load(tmp_path / "o.json")
    here = gpucal.calibrate(tmp_path / "a", window=50, columns=BOTH, where="event > 9")
    np.testing.assert_allclose(there.offsets, here.offsets, atol=1e-3)
    assert there.settings["where"] == "event > 9"
    assert [json.loads(done.stdout)[k] for k in ("hits", "dropped")] == [
        here.summary[k] for k in ("hits", "dropped")
    ]


def test_the_excerpt_follows_the_pairs_into_a_fit_of_gains():
    hits = digitised(8000)
    hits["charge"][::7] = 0
    source = Source.of(hits, {"window": 50}, ("q1", "q2"))
    pairs = Source(
        source.load(), None, source.need, (), partial(log_ratios, attenuation=None)
    ).load()
    excerpt = pairs.origin.excerpt
    assert 0 < len(excerpt["row"]) < len(pairs)
    np.testing.assert_allclose(excerpt["delta"], np.log(excerpt["q1"] / excerpt["q2"]))
    np.testing.assert_array_equal(excerpt["ch1"], pairs.channels[pairs.first[excerpt["row"]]])


def test_a_fraction_follows_its_time_by_position(tmp_path):
    hits = {"channel": [0, 1], "time": [0, 0], "time_corrected": [2**60] * 2}
    hits["time_fraction"] = [0.25, 0.5]
    assert rows_of(gpucal.build_pairs(hits, window=1, columns={"time": 2})) == [(0, 1, -0.25)]
