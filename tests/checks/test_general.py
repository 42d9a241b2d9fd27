"""The score test and the goodness of fit, where a fit holds something fixed or takes hits."""

import re
import shlex

import numpy as np
import pytest

import gpucal
from tests.samples import rms
from tests.situations.catalogue import simulate


def centred(values):
    return values - values.mean()


def finding(result, code):
    (found,) = (one for one in result.summary["findings"] if one["code"] == code)
    return found


def pairs_of(truth, count, random, sigma=0.5, **columns):
    ch1 = random.integers(len(truth), size=count)
    ch2 = (ch1 + random.integers(1, len(truth), count)) % len(truth)
    start = np.sort(random.uniform(0, 1e9, count))
    t1, t2 = (start + truth[ends] + random.normal(0, sigma, count) for ends in (ch1, ch2))
    return {"ch1": ch1, "ch2": ch2, "t1": t1, "t2": t2, "s12": np.zeros(count), **columns}


def late(table, by):
    """``by`` takes each hit's channel."""
    return table | {f"t{n}": table[f"t{n}"] + by(table[f"ch{n}"]) for n in (1, 2)}


def boards(channels, size):
    return {"channel": np.arange(channels), "board": np.arange(channels) // size}


def silent(result, truth):
    ok = result.status == "ok"
    missed = (result.offsets - truth)[ok]
    return np.count_nonzero(np.abs(missed - np.median(missed)) > 5 * result.errors[ok])


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_only_says_when_every_channel_has_aged(seed, robust):
    random = np.random.default_rng(seed)
    truth, keywords = random.normal(0, 1, 320), {"map": boards(320, 32), "only": "board"}
    old = gpucal.calibrate(pairs_of(truth, 60_000, random), errors=True)
    keywords |= {"start": old, "robust": robust, "errors": True}
    assert gpucal.calibrate(pairs_of(truth, 15_000, random), **keywords).warnings == ()

    truth += random.normal(0, 0.15, 320)
    table = pairs_of(truth, 15_000, random)
    result = gpucal.calibrate(table, **keywords)
    assert finding(result, "moved_within_unit")["text"].endswith("calibrate without --only")
    assert rms(centred(result.offsets - truth) / result.errors) == pytest.approx(1, abs=0.25)
    advised = gpucal.calibrate(table, robust=robust)
    assert rms(centred(advised.offsets - truth)) < rms(centred(result.offsets - truth))


@pytest.mark.parametrize("seed", range(3))
def test_only_names_a_block_whose_channels_are_too_thin_to_show_their_move(seed):
    random = np.random.default_rng(seed)
    truth = random.normal(0, 1, 1024)
    old = gpucal.calibrate(pairs_of(truth, 150_000, random), errors=True)
    truth[400:416] += 0.6
    table = pairs_of(truth, 5000, random)
    result = gpucal.calibrate(table, map=boards(1024, 128), only="board", start=old, errors=True)
    named = set(finding(result, "moved_within_unit")["channels"])
    assert len(named & set(range(400, 416))) >= 12
    assert named <= set(range(384, 512))


@pytest.mark.parametrize("runs", [10, 37])
@pytest.mark.parametrize("robust", [False, True])
def test_a_step_within_a_run_puts_that_board_in_doubt_in_that_run(runs, robust):
    random, count = np.random.default_rng(runs), 4000 * runs
    progress = np.arange(count) * runs / count
    table = pairs_of(random.normal(0, 1, 64), count, random, run=progress.astype(int))
    keywords = {"map": boards(64, 8), "levels": "board", "by": "run", "robust": robust}
    between = late(table, lambda channel: 1.2 * (channel // 8 == 5) * (progress >= 6))
    assert gpucal.calibrate(between, **keywords).summary["findings"] == []

    within = late(table, lambda channel: 1.2 * (channel // 8 == 5) * (progress > 6.5))
    result = gpucal.calibrate(within, **keywords)
    assert finding(result, "offsets_change")["units"] == ["board 5"]
    doubted = np.array([result.at(run).status != "ok" for run in range(runs)])
    assert np.argwhere(doubted).tolist() == [[6, channel] for channel in range(40, 48)]


@pytest.mark.parametrize("seed", range(2))
def test_a_jump_shows_in_a_board_whose_channels_are_too_thin_to_show_it(seed):
    random = np.random.default_rng(seed)
    table = pairs_of(random.normal(0, 1, 1024), 12_000, random)
    jumps = late(table, lambda channel: 0.8 * (channel // 64 == 3) * (np.arange(12_000) > 6000))
    named = set(finding(gpucal.calibrate(jumps), "offsets_change")["channels"])
    assert len(named & set(range(192, 256))) > 48
    assert len(named - set(range(192, 256))) <= 8


def hits_of(random, events=4000):
    truth, (event, place) = random.normal(0, 2, 8), np.divmod(np.arange(4 * events), 4)
    channel = random.random((events, 8)).argsort()[event, place]
    time = 1e4 * event + truth[channel] + random.normal(0, 0.3, len(event))
    return truth, {"event": event, "channel": channel, "time": time}


@pytest.mark.parametrize("kinds", [(0, 1), ("leading", "trailing")])
@pytest.mark.parametrize("name", ["hits.csv", "hits.parquet"])
def test_the_advice_on_an_unused_column_works_when_pasted(cli, tmp_path, kinds, name):
    import pandas as pd

    random = np.random.default_rng(0)
    truth, hits = hits_of(random)
    widths = random.normal(60, 1, 8)[hits["channel"]] + random.normal(0, 0.4, len(hits["time"]))
    leading = pd.DataFrame(hits | {"edge": kinds[0], "crew": hits["event"] % 3})
    table = pd.concat([leading, leading.assign(time=hits["time"] + widths, edge=kinds[1])])
    table = table.sort_values("event", kind="stable")
    getattr(table, f"to_{name.split('.')[1]}")(tmp_path / name, index=False)

    text = finding(gpucal.calibrate(tmp_path / name, window=20), "unused_column")["text"]
    advice = shlex.split(re.search('--where ".*"', text)[0])
    cli("calibrate", name, "--window", "20", *advice, "-o", "offsets.csv", "--strict")
    assert rms(centred(gpucal.load(tmp_path / "offsets.csv").offsets - truth)) < 0.02


def test_the_advice_on_walk_by_channel_mends_it():
    run = simulate("walk_by_channel", "planes")
    assert "--walk channel" in finding(run.calibrate(), "time_walk")["text"]
    result = run.calibrate(walk="channel", errors=True)
    assert result.summary["findings"] == []
    missed = result.correction(result.channels, np.full(run.size, np.exp(3))) - run.truth
    assert np.abs(centred(missed) / result.errors).max() < 5


def test_the_advice_on_a_window_under_a_tick_mends_it():
    truth, hits = hits_of(np.random.default_rng(1))
    phase = np.random.default_rng(2).uniform(0, 25, 4000)[hits["event"]]
    hits["time"] = np.floor((hits["time"] + phase) / 25).astype(np.int64)
    text = finding(gpucal.calibrate(hits, window=20, time_unit="25ns"), "window")["text"]
    assert "window of 20 ns" in text
    assert "tick of 25 ns" in text
    window = float(re.search(r"--window (\S+)", text)[1])
    assert silent(gpucal.calibrate(hits, window=window, time_unit="25ns", errors=True), truth) == 0


def test_errors_grow_to_cover_a_misfit_that_is_too_small_for_a_finding():
    random = np.random.default_rng(3)
    truth, links = random.normal(0, 1, 12), np.triu(random.normal(0, 0.04, (12, 12)), 1)
    table = pairs_of(truth, 300_000, random)
    healthy = gpucal.calibrate(table, errors=True)
    table["t1"] = table["t1"] + (links - links.T)[table["ch1"], table["ch2"]]
    result = gpucal.calibrate(table, errors=True)
    assert result.summary["findings"] == []
    assert rms(centred(result.offsets - truth) / healthy.errors) > 2
    assert 0.2 < rms(centred(result.offsets - truth) / result.errors) < 1.2


def test_a_clock_that_runs_fast_shows_against_the_time_of_the_hit():
    random = np.random.default_rng(4)
    table = pairs_of(random.normal(0, 1, 32), 30_000, random)
    since = random.uniform(0, 500, 30_000)
    table |= {"t1": since + table["t1"] - table["t2"], "t2": since}
    assert gpucal.calibrate(table).summary["findings"] == []
    result = gpucal.calibrate(late(table, lambda channel: 0.003 * since * (channel < 8)))
    assert sorted(finding(result, "misfit")["channels"]) == list(range(8))


@pytest.mark.parametrize("robust", [False, True])
def test_slow_particles_in_some_bars_of_a_star_leave_no_wrong_constant_ok(robust):
    random = np.random.default_rng(5)
    truth, bar = random.normal(0, 1, 41), random.integers(1, 41, 60_000)
    delay = (bar > 32) * (random.random(len(bar)) < 0.5) * random.exponential(0.2, len(bar))
    t1 = truth[bar] - truth[0] + delay + random.normal(0, 0.15, len(bar))
    table = {"ch1": bar, "ch2": 0 * bar, "t1": t1, "t2": 0 * t1, "s12": 0 * t1}
    result = gpucal.calibrate(table, errors=True, robust=robust)
    assert silent(result, truth) == 0
    assert (result.status[:32] == "ok").all()


def test_imprecise_names_its_channels():
    random = np.random.default_rng(6)
    result = gpucal.calibrate(pairs_of(random.normal(0, 0.1, 200), 2000, random))
    named = finding(result, "imprecise")["channels"]
    assert len(named) > 100
    assert "ok" not in result.status[named]


def test_a_jump_is_found_in_flashes_whose_pairs_come_in_order_of_time():
    random = np.random.default_rng(7)
    event, channel = np.divmod(np.arange(400 * 40), 40)
    time = 1e4 * event + random.normal(0, 0.5, len(event)) + 2.0 * (channel < 4) * (event > 250)
    result = gpucal.calibrate({"event": event, "channel": channel, "time": time}, window=20)
    assert sorted(finding(result, "offsets_change")["channels"]) == [0, 1, 2, 3]
