"""Healthy inputs that look like a fault to a careless check."""

import numpy as np
import pytest

import gpucal
from tests.situations.catalogue import simulate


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
