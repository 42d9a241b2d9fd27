"""Plain means, on every back end, against injected offsets and a direct solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import (
    barbell,
    chain,
    direct_solve,
    linked,
    random_graph,
    random_links,
    two_planes,
)


def test_sign_convention(backend):
    result = gpucal.calibrate(gpucal.Pairs([7], [9], [115.0], [103.0], [2.0]), backend=backend)
    assert result.converged
    assert result.channels.tolist() == [7, 9]
    assert_allclose(result.offsets, [5, -5])


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_fixed_damping_follows_the_papers_equations(backend, alpha):
    table = random_graph(channels=9, count=31).table
    delta, total = table["t1"] - table["t2"] - table["s12"], np.zeros(9)
    for _ in range(4):
        left = delta - total[table["ch1"]] + total[table["ch2"]]
        means = [np.r_[left[table["ch1"] == c], -left[table["ch2"] == c]].mean() for c in range(9)]
        total += alpha * (means - np.mean(means))
    result = gpucal.calibrate(table, backend=backend, alpha=alpha, iterations=4)
    assert_allclose(result.offsets, total, atol=1e-12)
    assert len(result.history) == 4
    assert not result.converged
    assert set(result.status) == {"unconverged"}


def test_toy_superfgd_after_forty_iterations(backend):
    toy = gpucal.simulate("sfgd", pairs=60_000, smearing=0)
    result = gpucal.calibrate(toy.pairs, backend=backend, alpha=0.5, iterations=40)
    assert len(result.offsets) == 600
    assert_allclose(result.offsets, toy.truth.offsets, atol=1e-4)
    assert result.converged


@pytest.mark.parametrize(
    "sample",
    [random_graph(), chain(2000, 5), two_planes(), barbell(30, 40_000, apart=3.0)],
    ids=["random", "chain", "bipartite", "barbell"],
)
def test_default_reaches_the_direct_solution(backend, sample):
    result = gpucal.calibrate(sample.pairs, backend=backend)
    assert result.converged
    assert_allclose(result.offsets, sample.exact(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("bridges", [1, 30, 3000, 100_000])
def test_a_bottleneck_is_not_mistaken_for_convergence(bridges):
    """Enough distinct pairs that the tuned path probes a sample rather than merging them."""
    a, b = random_links(600, 200_000)
    across = np.random.default_rng(3).integers(600, size=(2, bridges))
    truth = np.random.default_rng(2).uniform(-1, 1, 1200) + 0.01 * (np.arange(1200) < 600)
    sample = linked(
        np.r_[a, across[0], a + 600], np.r_[b, across[1] + 600, b + 600], 0, truth=truth
    )
    assert_allclose(gpucal.calibrate(sample.pairs, backend="cpu").offsets, sample.truth, atol=1e-4)


@pytest.mark.parametrize("alpha", ["auto", 0.5])
@pytest.mark.parametrize("tol", [0.1, 1e-3, 1e-9])
def test_tolerance_bounds_the_true_error(backend, alpha, tol):
    sample = chain(6, 20)
    result = gpucal.calibrate(sample.pairs, backend=backend, alpha=alpha, tol=tol)
    error = np.abs(result.offsets - sample.exact()).max()
    assert error - 1e-12 <= result.summary["remaining_error"] <= tol


@pytest.mark.parametrize(
    ("sample", "alpha", "why"),
    [
        (two_planes(), 1.0, "bipartite"),
        (chain(2000, 2), 0.5, "too slowly"),
        (barbell(10, 20_000, apart=0.5), 0.5, "too slowly"),
    ],
)
def test_hopeless_damping_says_why(backend, sample, alpha, why):
    result = gpucal.calibrate(sample.pairs, backend=backend, alpha=alpha, max_iterations=500)
    assert not result.converged
    assert why in result.warnings[0]


def test_iteration_limits(backend):
    pairs = random_graph().pairs
    limited = gpucal.calibrate(pairs, backend=backend, max_iterations=2)
    assert (limited.converged, limited.summary["iterations"]) == (False, 2)
    exact = gpucal.calibrate(pairs, backend=backend, iterations=60)
    assert (exact.converged, exact.summary["iterations"]) == (True, 60)


def test_each_group_is_centred_on_its_own(backend):
    a, b = random_links(5, 3000)
    group = np.arange(3000) // 100
    sample = linked(a * 30 + group, b * 30 + group)
    result = gpucal.calibrate(sample.pairs, backend=backend)
    assert result.groups.tolist() == list(range(30)) * 5
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)
    assert "30 groups" in result.warnings[0]


def test_offsets_of_seconds_keep_picoseconds(backend):
    truth = np.random.default_rng(0).uniform(-1e9, 1e9, 40)
    sample = random_graph(noise=0, truth=truth)
    result = gpucal.calibrate(sample.pairs, backend=backend)
    assert result.converged
    assert_allclose(result.offsets, sample.truth, atol=1e-4, rtol=0)


def test_start_saves_iterations_and_shows_dead_channels(backend):
    sample = random_graph()
    cold = gpucal.calibrate(sample.pairs, backend=backend)
    warm = gpucal.calibrate(sample.pairs, backend=backend, start=cold)
    assert warm.summary["iterations"] < cold.summary["iterations"]
    alive = (sample.table["ch1"] != 3) & (sample.table["ch2"] != 3)
    table = {name: column[alive] for name, column in sample.table.items()}
    result = gpucal.calibrate(table, backend=backend, start=cold)
    assert (result.status[3], result.pairs[3], result.groups[3]) == ("dead", 0, -1)
    assert_allclose(result.offsets, np.insert(direct_solve(table), 3, np.nan), atol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e12])
def test_weights(backend, unit):
    sample = random_graph().plus(weight=unit * np.random.default_rng(0).lognormal(0, 2, 4000))
    result = gpucal.calibrate(sample.pairs, backend=backend)
    assert_allclose(result.offsets, sample.exact(), atol=1e-4)
    assert result.pairs.sum() == 8000


def test_unusable_weights():
    table = {"ch1": [1, 1, 1, 2], "ch2": [2, 2, 2, 3], "t1": [2, 9, 9, 9], "t2": [0] * 4, "s12": 0}
    result = gpucal.calibrate(gpucal.Pairs(**table, weight=[1, 0, np.nan, 0]))
    assert_allclose(result.offsets, [1, -1])
    assert result.summary["dropped"] == {"non-finite weight": 1, "zero weight": 2}
    with pytest.raises(gpucal.GpucalError, match="channels 2 and 3 has weight -1"):
        gpucal.calibrate(gpucal.Pairs(**table, weight=[1, 1, 1, -1]))


def test_balance_evens_out_a_crowded_channel_pair(backend):
    ch1, ch2, delta = np.repeat([[0, 1, 2], [1, 2, 0], [3, 0, 0]], [1000, 10, 10], axis=1)
    pairs = gpucal.Pairs(ch1, ch2, delta, 0 * delta, 0)
    # Three equal links share the triangle's 3 ns of disagreement.
    assert_allclose(
        gpucal.calibrate(pairs, backend=backend, balance=True).offsets, [1, -1, 0], atol=1e-4
    )


@pytest.mark.parametrize("held", [{4: 2.5}, {0: 0.0, 7: 3.0, 30: -1.0}])
@pytest.mark.parametrize("sample", [random_graph(), chain(300, 3)], ids=["random", "chain"])
def test_references(backend, sample, held):
    result = gpucal.calibrate(sample.pairs, backend=backend, reference=held)
    assert result.offsets[list(held)].tolist() == list(held.values())
    assert_allclose(result.offsets, direct_solve(sample.table, held), atol=2e-4)


def test_groups_without_a_reference_are_named():
    pairs = gpucal.Pairs(["a", "c"], ["b", "d"], [2, 4], [0, 0], 0)
    result = gpucal.calibrate(pairs, reference={"b": 10})
    assert_allclose(result.offsets, [12, 10, 2, -2])
    assert result.summary["groups_without_reference"] == [1]
    with pytest.raises(gpucal.GpucalError, match="reference channel z"):
        gpucal.calibrate(pairs, reference={"z": 0})


@pytest.mark.parametrize(
    "keywords",
    [{"alpha": 0}, {"alpha": 1.5}, {"tol": 0}, {"iterations": 0}, {"walk": "x"}, {"backend": "x"}],
)
def test_bad_settings_are_named(keywords):
    with pytest.raises(gpucal.GpucalError, match=next(iter(keywords))):
        gpucal.calibrate(random_graph().pairs, **keywords)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-10])
def test_a_long_chain_meets_any_tolerance(tol):
    random = np.random.default_rng(0)
    link = random.integers(1999, size=200_000)
    apart = random.normal(0, 1, 1999)[link] + random.normal(0, 0.35, len(link))
    result = gpucal.calibrate(gpucal.Pairs(link + 1, link, apart, 0 * apart, 0), tol=tol)
    exact = np.r_[0, np.cumsum(np.bincount(link, apart) / np.bincount(link))]
    assert result.converged
    np.testing.assert_allclose(result.offsets, exact - exact.mean(), rtol=0, atol=tol)
