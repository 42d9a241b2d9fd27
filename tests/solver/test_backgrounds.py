"""Backgrounds and clocks that can pass for the peak, against injected offsets."""

import numpy as np
import pytest

import gpucal
from tests.samples import random_links, rms
from tests.solver.test_invariance import events

SEEDS = pytest.mark.parametrize("seed", range(3))


def pulls(result, truth):
    return (result.offsets - truth + truth.mean()) / result.errors


def with_background(random, truth, ends, is_signal, background):
    """The background's Δ follows an s12 that is not centred on zero."""
    s12 = random.normal(-6, 2, len(is_signal))
    signal = truth[ends[0]] - truth[ends[1]] + random.normal(0, 0.7, len(s12))
    start = random.uniform(0, 1e6, len(s12))
    return gpucal.Pairs(*ends, start + s12 + np.where(is_signal, signal, background), start, s12)


@SEEDS
def test_a_narrow_peak_under_a_gaussian_background_that_follows_s12(seed):
    random, ends = np.random.default_rng(seed), random_links(60, 40_000, seed)
    truth, is_signal = random.normal(0, 4, 60), random.random(40_000) < 0.12
    pairs = with_background(random, truth, ends, is_signal, random.normal(0, 14, 40_000))
    result = gpucal.calibrate(pairs, robust=True, errors=True)
    assert result.summary["peak_resolution"] == pytest.approx(0.5, rel=0.2)
    assert rms(pulls(result, truth)) < 1.4


@SEEDS
def test_a_hot_channel_is_not_put_at_the_edge_of_its_background(seed):
    random, (a, b) = np.random.default_rng(seed), random_links(50, 10_000, seed)
    truth = random.normal(0, 2, 50) + 8 * (np.arange(50) == 0)
    ends = np.r_[a, np.zeros(15_000, int)], np.r_[b, random.integers(1, 50, 15_000)]
    pairs = with_background(
        random, truth, ends, np.arange(25_000) < 10_000, random.uniform(-50, 50, 25_000)
    )
    result = gpucal.calibrate(pairs, robust=True, errors=True)
    assert np.abs(pulls(result, truth)).max() < 4
    assert result.status[0] == "ok"


@SEEDS
def test_pickup_in_every_channel_at_once_does_not_shrink_the_offsets(seed):
    random = np.random.default_rng(seed)
    truth, sizes = random.normal(0, 2, 40), random.choice([3, 40], 2500, p=[0.98, 0.02])
    channel = np.concatenate([random.permutation(40)[:size] for size in sizes])
    event = np.repeat(np.arange(2500), sizes)
    noise = random.normal(0, 1, len(event))
    time = 1e4 * event + np.where(sizes[event] == 3, truth[channel] + noise, 0.2 * noise)
    result = gpucal.calibrate(
        {"channel": channel, "time": time}, window=50, robust=True, errors=True
    )
    assert rms(pulls(result, truth)) < 1.4


@SEEDS
def test_a_small_fine_time_does_not_snap_offsets_to_the_ticks(seed):
    random, (a, b) = np.random.default_rng(seed), random_links(8, 8000, seed)
    truth, start, tick = random.normal(0, 3, 8), random.uniform(0, 1e6, 8000), 2.0 + seed
    t1, t2 = (
        (start + truth[ends] + random.normal(0, 0.3, 8000)) // tick * tick
        + random.uniform(0, 0.08, 8000)
        for ends in (a, b)
    )
    result = gpucal.calibrate(gpucal.Pairs(a, b, t1, t2, 0), robust=True, errors=True)
    assert rms(result.offsets - truth + truth.mean()) < 0.03 * tick
    assert rms(pulls(result, truth)) < 2


@SEEDS
def test_narrow_bunches_are_no_clock(seed):
    random, ends = np.random.default_rng(seed), random_links(20, 20_000, seed)
    truth = random.normal(0, 1, 20)
    bunch = 25.0 * random.integers(-1, 2, 20_000) * (random.random(20_000) < 0.3)
    apart = truth[ends[0]] - truth[ends[1]] + random.normal(0, 0.2, 20_000) + bunch
    result = gpucal.calibrate(gpucal.Pairs(*ends, apart, 0 * apart, 0), robust=True)
    assert result.summary["peak_resolution"] == pytest.approx(0.2 / 2**0.5, rel=0.1)


@pytest.mark.parametrize("rate", [0, 0.05, 0.15])
def test_errors_cover_drifts_too_small_to_be_found(rate):
    random = np.random.default_rng(0)
    truth = random.normal(0, 2, 100) + np.outer(np.linspace(-1, 1, 12), random.normal(0, rate, 100))
    table = events(truth, np.full(15_000, 3), seed=1)
    result = gpucal.calibrate(table, by="run", robust=True, errors=True)
    assert 0.8 < rms([pulls(result.at(run), truth[run]) for run in range(12)]) < 1.25
