"""validate, inspect and compare."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from gpucal._checks import distribution
from gpucal._solver import spectrum
from tests.samples import chain, linked, random_graph, rms, two_planes
from tests.solver.test_terms import with_walk


def test_validate_on_independent_pairs():
    fitted, other = (gpucal.simulate("sfgd", smearing=0.25, run=run) for run in (0, 1))
    summary = gpucal.validate(other.pairs, gpucal.calibrate(fitted.pairs)).summary
    assert summary["resolution_before"] == pytest.approx(rms(other.pairs.delta) / 2**0.5)
    assert summary["resolution_after"] == pytest.approx(0.25, rel=0.01)
    assert summary["core_resolution_after"] == pytest.approx(0.25, rel=0.01)
    assert summary["warnings"] == []


def test_core_ignores_accidentals_and_worst_channels_are_found():
    sample = random_graph(count=40_000)
    result = gpucal.calibrate(sample.pairs)
    dirty = gpucal.validate(sample.with_accidentals(0.2).pairs, result).summary
    assert dirty["core_resolution_after"] == pytest.approx(0.3 / 2**0.5, rel=0.03)
    wrong = replace(result, offsets=result.offsets - 0.5 * (result.channels == 7))
    worst = gpucal.validate(sample.pairs, wrong).summary["worst_channels"][0]
    assert (worst["channel"], worst["mean"]) == (7, pytest.approx(0.5, abs=0.01))


def test_validate_warns_of_missing_and_harmful_constants():
    result = gpucal.calibrate(random_graph(30).pairs)
    sample = random_graph(40, seed=1)
    summary = gpucal.validate(sample.pairs, result).summary
    assert summary["pairs"] == np.sum((sample.table["ch1"] < 30) & (sample.table["ch2"] < 30))
    assert "worse" in summary["warnings"][0]
    assert "no constant for 10" in summary["warnings"][1]


def test_validate_uses_the_fitted_walk_and_speed():
    toy = gpucal.simulate("sfgd", size=(6, 4, 6), pairs=30_000, alternate_ends=True)
    table = with_walk(random_graph()._replace(table=toy.table, truth=toy.truth.offsets)).table
    del table["s12"]
    result = gpucal.calibrate(table, walk="shared", fit_speed=True)
    after = gpucal.validate(table, result).summary["resolution_after"]
    assert after == pytest.approx(result.summary["resolution_after"], rel=1e-4)
    assert after == pytest.approx(0.25, rel=0.02)


def test_validate_keeps_the_walk_on_a_chain_with_accidentals():
    """Both at once call for sampled errors, from equations in which the walk is held."""
    sample = with_walk(chain(40, 200)).with_accidentals(0.1)
    result = gpucal.calibrate(sample.table, robust=True, walk="shared")
    checked = gpucal.validate(sample.table, result)
    assert checked.summary["culprits"] == []
    assert np.abs(checked.shifts / checked.errors).max() < 1


def test_streamed_distribution_is_exact_and_bounded(monkeypatch):
    monkeypatch.setattr(distribution, "_MOST_KEPT", 10_000)
    values, stream = np.random.default_rng(0).normal(0, 2, 100_000), distribution.Distribution()
    for chunk in np.array_split(np.sort(values), 7):
        stream.add(chunk)
    assert stream.resolution == pytest.approx(rms(values) / 2**0.5)
    assert len(stream.sample) <= 10_000
    assert stream.core().width == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("method", ["dense", "shift-invert", "lanczos"])
def test_eigenvalues_match_the_dense_crossing_matrix(monkeypatch, method):
    if method != "dense":
        monkeypatch.setattr(spectrum, "_DENSE_CHANNELS", 10)
        monkeypatch.setattr(spectrum, "is_narrow", lambda matrix: method == "shift-invert")
    table = gpucal.simulate("sfgd", pairs=30_000).table
    counts = np.zeros((600, 600))
    np.add.at(counts, (table["ch1"], table["ch2"]), 1)
    crossing = (counts + counts.T) / (counts + counts.T).sum(axis=1, keepdims=True)
    values, found = np.sort(np.linalg.eigvals(crossing).real), gpucal.inspect(table)
    assert_allclose(found.crossing_matrix, crossing)
    assert_allclose(
        [found.summary[k] for k in ("lambda_min", "lambda_1")], values[[0, -2]], atol=1e-3
    )
    assert not found.summary["bipartite"]


def test_spectrum_of_a_long_chain_is_the_known_one():
    summary = gpucal.inspect(chain(5000, 1).pairs).summary
    assert summary["spectral_gap"] == pytest.approx(1 - np.cos(np.pi / 4999), rel=1e-4)
    assert (summary["lambda_min"], summary["bipartite"], summary["thin"]) == (-1, True, 5000)


def test_expected_iterations_come_true():
    pairs = two_planes().pairs
    summary = gpucal.inspect(pairs).summary
    result = gpucal.calibrate(pairs, alpha=summary["best_alpha"])
    assert abs(result.summary["iterations"] - summary["expected_iterations"]) <= 2


def fitted(truth, seed, without=None, errors=True):
    table = random_graph(len(truth), 20_000, truth=truth, seed=seed).table
    alive = (table["ch1"] != without) & (table["ch2"] != without)
    return gpucal.calibrate({name: column[alive] for name, column in table.items()}, errors=errors)


@pytest.mark.parametrize("errors", [True, False])
def test_compare_is_not_fooled_by_a_lost_far_channel(errors):
    truth = np.random.default_rng(0).uniform(-1, 1, 40) + 500 * (np.arange(40) == 3)
    old = fitted(truth, 1, without=8, errors=errors)
    new = fitted(truth + 0.4 * (np.arange(40) == 20), 2, without=3, errors=errors)
    summary = gpucal.compare(old, new).summary
    assert [(row["channel"], round(row["shift"], 1)) for row in summary["moved"]] == [(20, 0.4)]
    assert (summary["appeared"], summary["vanished"]) == ([8], [3])
    assert gpucal.compare(old, new, threshold=0.5).summary["passed"]
    assert not gpucal.compare(old, new, threshold=0.3).summary["passed"]


def test_a_drift_of_every_channel_fails_the_threshold_without_errors():
    old, new = (gpucal.calibrate(random_graph(seed=seed).pairs) for seed in (0, 1))
    assert not gpucal.compare(old, new, threshold=0.5).summary["passed"]


def test_compare_aligns_a_group_that_fell_apart():
    whole = chain(10, 5, noise=0, truth=np.arange(10.0))
    intact = whole.table["ch1"] != 4
    parts = linked(whole.table["ch1"][intact], whole.table["ch2"][intact], 0, truth=np.arange(10.0))
    comparison = gpucal.compare(gpucal.calibrate(whole.pairs), gpucal.calibrate(parts.pairs))
    assert_allclose(comparison.shifts, 0, atol=1e-4)
    assert comparison.summary["moved"] == []


def test_large_shared_errors_do_not_excuse_a_jump():
    old = gpucal.calibrate(chain(200, 100).pairs, errors=True)
    new = replace(old, offsets=old.offsets + 1.0 * (old.channels == 190))
    summary = gpucal.compare(old, new, threshold=0.1).summary
    assert (summary["passed"], [row["channel"] for row in summary["moved"]]) == (False, [190])
