"""Background, thin channels, statuses, and the warnings that point to --robust."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import barbell, chain, linked, random_graph, random_links, rms


def robust(sample, **keywords):
    result = gpucal.calibrate(sample.pairs, robust=True, **keywords)
    assert result.converged
    return result


def test_background_is_rejected(backend):
    sample = random_graph(count=8000).with_accidentals(0.3)
    result = robust(sample, backend=backend)
    assert rms(result.offsets - sample.truth) < 0.03
    assert_allclose(result.offsets, robust(sample, backend="numpy").offsets, atol=2e-4)
    assert result.summary["background_share"] == pytest.approx(0.3, abs=0.02)
    assert result.summary["peak_resolution"] == pytest.approx(0.3 / 2**0.5, rel=0.05)


@pytest.mark.parametrize("accidentals", [0, 0.2])
def test_exact_on_noise_free_input(backend, accidentals):
    sample = random_graph(count=1500, noise=0).with_accidentals(accidentals)
    assert_allclose(robust(sample, backend=backend).offsets, sample.truth, atol=1e-4)


@pytest.mark.parametrize("per_link", [1, 2])
def test_exact_on_a_noise_free_chain(per_link):
    sample = chain(100, per_link, noise=0, truth=np.random.default_rng(0).normal(0, 20, 100))
    assert_allclose(robust(sample).offsets, sample.truth, atol=1e-4)


@pytest.mark.parametrize(("accidentals", "limit"), [(0.1, 0.025), (0.7, 0.04)])
def test_toy_superfgd_with_one_far_channel(accidentals, limit):
    toy = gpucal.simulate("sfgd", smearing=0.25)
    late = 50.0 * (np.arange(600) == 17)
    table = toy.table | {"t1": toy.table["t1"] + late[toy.table["ch1"]] - late[toy.table["ch2"]]}
    sample = random_graph()._replace(table=table).with_accidentals(accidentals)
    result, truth = robust(sample), toy.truth.offsets + late - late.mean()
    assert rms(result.offsets - truth) < limit
    assert abs(result.offsets[17] - truth[17]) < 3 * limit
    assert result.warnings == ()


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_whole_population_far_off_under_heavy_background(share):
    random = np.random.default_rng(0)
    truth = random.uniform(-1, 1, 100) + 50 * (random.random(100) < share)
    sample = random_graph(100, 60_000, truth=truth).with_accidentals(0.7)
    assert_allclose(robust(sample).offsets, sample.truth, atol=0.1)


def test_wild_values_on_top_of_background():
    sample = random_graph(count=20_000).with_accidentals(0.5).with_accidentals(0.05, 1e9, seed=1)
    assert_allclose(robust(sample).offsets, sample.truth, atol=0.08)


def test_a_trend_along_a_chain_is_not_shrunk():
    sample = chain(200, 60, truth=np.linspace(0, 20, 200))
    assert_allclose(robust(sample.with_accidentals(0.1)).offsets, sample.truth, atol=1.0)


def test_weakly_linked_halves_keep_their_distance():
    sample = barbell(30, 20_000, bridges=20, apart=40.0).with_accidentals(0.2)
    assert_allclose(robust(sample).offsets, sample.truth, atol=0.2)


def test_halves_linked_only_by_background_are_flagged():
    sample = barbell(30, 20_000, bridges=2)
    sample.table["t1"][10_000:10_002] += [60, -60]
    result = gpucal.calibrate(sample.pairs, robust=True)
    followed_one = abs(result.offsets[:30].mean()) > 25
    assert followed_one or set(result.status) & {"unlinked", "unconverged"}


def test_a_coarse_clock_does_not_snap_offsets_to_its_ticks():
    sample = random_graph(20, 40_000, noise=1.5, truth=np.linspace(-0.2, 0.2, 20))
    table = sample.table
    times = {"t1": table["t1"] - table["s12"], "t2": table["t2"]}
    ticks = {name: np.floor(time / 2.5) * 2.5 for name, time in times.items()}
    sample = sample.plus(s12=np.zeros(40_000), **ticks)
    assert rms(robust(sample).offsets - sample.truth) < 0.04
    assert gpucal.calibrate(sample.pairs).warnings == ()


def test_thin_channels_are_shrunk():
    sample = random_graph(2000, 6000, noise=2.0)
    plain = gpucal.calibrate(sample.pairs)
    assert any("no better determined" in text and "--robust" in text for text in plain.warnings)
    assert rms(robust(sample).offsets - sample.truth) < 0.9 * rms(sample.truth)


@pytest.mark.parametrize("accidentals", [0.005, 0.1, 0.7])
def test_heavy_tails_warn(accidentals):
    result = gpucal.calibrate(random_graph(count=100_000).with_accidentals(accidentals).pairs)
    assert any("heavy tails" in text and "--robust" in text for text in result.warnings)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("fit", [{}, {"robust": True}])
def test_a_clean_run_is_quiet(seed, fit):
    tof = gpucal.simulate("tof", pairs=20_000, seed=seed).pairs
    for pairs in (
        random_graph(5, 150, seed=seed).pairs,
        random_graph(300, 9000, seed=seed).pairs,
        tof,
    ):
        assert gpucal.calibrate(pairs, **fit).warnings == ()


@pytest.mark.parametrize("fit", [{}, {"robust": True}])
def test_statuses(backend, fit):
    a, b = random_links(60, 12_000)
    sample = linked(np.r_[a, 60, 60], np.r_[b, 1, 2])
    random = np.random.default_rng(4)

    def on(channel):
        return 1.0 * (sample.table["ch1"] == channel) - (sample.table["ch2"] == channel)

    faults = on(5) * random.normal(0, 2, 12_002) + on(9) * 2.5 * random.integers(2, size=12_002)
    result = gpucal.calibrate(sample.plus(faults).pairs, backend=backend, **fit)
    flagged = {row: str(name) for row, name in enumerate(result.status) if name != "ok"}
    assert flagged == {5: "wide", 9: "two_peaks", 60: "thin"}


@pytest.mark.parametrize(
    "sample", [random_graph(12, 3000), chain(12, 200)], ids=["random", "chain"]
)
def test_a_peak_off_the_centre_of_heavy_background_is_found(sample):
    dirty = sample.with_accidentals(0.7)
    lopsided = dirty.plus(70 * (dirty.table["t1"] != sample.table["t1"]))
    assert_allclose(robust(lopsided).offsets, sample.truth, atol=0.2)


@pytest.mark.parametrize("accidentals", [0, 0.1])
def test_far_channels_with_few_pairs_are_not_pulled_in(accidentals):
    truth = 50.0 * (np.arange(60) % 4 == 0)
    sample = random_graph(60, 600, noise=2.0, truth=truth).with_accidentals(accidentals)
    assert_allclose(robust(sample).offsets, sample.truth, atol=2.5)


def test_background_without_a_peak_warns():
    result = gpucal.calibrate(random_graph(10, 5000).with_accidentals(1.0).pairs, robust=True)
    assert any("no peak" in text for text in result.warnings)


def test_a_coarse_clock_shows_through_a_varying_s12():
    random, (a, b) = np.random.default_rng(0), random_links(12, 4800)
    truth, start, s12 = (
        random.normal(0, 3, 12),
        random.uniform(0, 1e4, 4800),
        random.normal(0, 0.1, 4800),
    )
    t1, t2 = (
        np.floor((start + t + random.normal(0, 0.2, 4800)) / 2.5) * 2.5
        for t in (s12 + truth[a], truth[b])
    )
    result = gpucal.calibrate(gpucal.Pairs(a, b, t1, t2, s12), robust=True)
    assert rms(result.offsets - truth + truth.mean()) < 0.1


def test_a_slip_of_half_the_detector_warns():
    sample = random_graph(64, 20_000)
    slip = 4.0 * ((sample.table["ch1"] < 32) * 1 - (sample.table["ch2"] < 32))
    result = robust(sample.plus(slip * (np.arange(20_000) > 12_000)))
    assert any("second peak" in text for text in result.warnings)


def sheet_with_a_wave(height, side=40, per_link=8):
    """Pixels that pair with their neighbours, whose offsets differ far less than a pair's noise."""
    x, y = np.divmod(np.arange(side**2), side)
    first = np.r_[np.flatnonzero(x < side - 1), np.flatnonzero(y < side - 1)]
    second, random = first + np.repeat([side, 1], len(first) // 2), np.random.default_rng(7)
    truth = height * np.sin(2 * np.pi * x / side) + random.normal(0, 0.2, side**2)
    links = random.permutation(np.tile([first, second], per_link), axis=1)
    return linked(*links, noise=2.0, truth=truth)


@pytest.mark.parametrize("height", [0, 1, 2, 2.5, 10])
def test_a_smooth_trend_is_followed_or_covered_by_the_errors(height):
    sample = sheet_with_a_wave(height)
    result = gpucal.calibrate(sample.pairs, robust=True, errors=True)
    error = result.offsets - result.offsets.mean() - sample.truth
    assert rms(error / result.errors) < 1.5
    assert rms(error) < min(1.01 * rms(sample.truth), 0.8)
