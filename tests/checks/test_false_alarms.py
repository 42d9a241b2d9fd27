"""Healthy inputs that look like a fault to a careless check."""

import numpy as np
import pytest

import gpucal
from tests.situations.catalogue import simulate
from tests.situations.run import Run


def codes(table, **keywords):
    return [finding["code"] for finding in gpucal.calibrate(table, **keywords).summary["findings"]]


@pytest.mark.parametrize("from_a_hit", [True, False])
def test_corrected_coarse_times_are_not_repeats(from_a_hit):
    random = np.random.default_rng(0)
    ch1, ch2 = random.random((4000, 6)).argsort()[:, :2].T
    fractions = random.random(6)
    t1, t2 = (np.rint(random.normal(100, 1, 4000)) - fractions[ends] for ends in (ch1, ch2))
    start = t1 * from_a_hit
    table = {"ch1": ch1, "ch2": ch2, "t1": t1 - start, "t2": t2 - start, "s12": np.zeros(4000)}
    assert codes(table) == []


@pytest.mark.parametrize("geometry", ["planes", "modules"])
def test_a_corrected_coarse_clock_is_not_cross_talk(geometry):
    run = simulate("coarse_clock", geometry)
    times = {f"t{n}": run.table[f"t{n}"] - run.truth[run.table[f"ch{n}"]] for n in (1, 2)}
    assert codes(run.table | times) == []


def test_repeats_still_show_in_times_that_are_counted_from_a_hit():
    table = simulate("repeated_rows", "tof").table
    relative = {"t1": np.zeros(len(table["t1"])), "t2": table["t2"] - table["t1"]}
    assert codes(table | relative) == ["repeated_rows"]


def test_one_stray_hit_of_a_bright_event_is_not_a_pile():
    random = np.random.default_rng(1)
    event, channel = np.divmod(np.arange(5 * 40), 40)
    time = 1e4 * event + random.normal(0, 1, len(event))
    time[20] += 15
    hits = {"event": event, "channel": channel, "time": time}
    assert "pile_up" not in codes(hits, window=50)


def test_measured_channels_with_a_few_stray_hits_are_only_thin(measured):
    assert codes(measured / "km3net-arca" / "pairs.parquet", robust=True, walk="shared") == []


@pytest.mark.parametrize("name", ["km3net-arca/pairs.parquet", "hisparc-501/pairs.csv"])
def test_plain_means_of_measured_pairs_are_doubted(measured, name):
    result = gpucal.calibrate(measured / name)
    assert "heavy_tails" in [finding["code"] for finding in result.summary["findings"]]
    assert np.mean(result.status == "ok") < 0.2


@pytest.mark.parametrize("seed", range(1, 7))
def test_events_of_many_hits_do_not_feign_a_change(seed):
    assert codes(simulate("events_of_many_hits", "tof", seed).table, robust=seed > 4) == []


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("tick", "blur"), [(1.5625, 0), (0.5, 0.015), (1.5625, 0.05)])
def test_the_tooth_of_a_coarse_clock_at_zero_is_not_cross_talk(tick, blur, robust):
    run = Run("chain", 0)
    run.set_widths(1.0)
    phase = 0 if blur else run.random.uniform(0, tick, run.size)[run.channel]
    fine = run.random.normal(0, blur, run.channel.shape)
    run.digitise = lambda times: np.floor((times - phase) / tick) * tick + phase + fine
    assert codes(run.finish().table, robust=robust) == []


@pytest.mark.parametrize("name", ["accidentals_in_bunches", "radio_frequency_buckets"])
@pytest.mark.parametrize("geometry", ["chain", "planes"])
def test_bunches_are_neither_cross_talk_nor_a_second_peak(name, geometry):
    assert codes(simulate(name, geometry, 1).table, robust=True) == []


def test_rows_that_are_sorted_by_their_difference_do_not_drift():
    table = simulate("clean", "planes").table
    order = np.argsort(table["t1"] - table["t2"])
    assert codes({name: column[order] for name, column in table.items()}) == []


@pytest.mark.parametrize("seed", range(3))
def test_events_whose_rows_are_shuffled_still_share_their_hits(seed):
    run = simulate("events_of_many_hits", "tof", seed)
    order, table = run.random.permutation(len(run)), run.table | {"weather": run.event // 60}
    assert codes({name: column[order] for name, column in table.items()}) == []
