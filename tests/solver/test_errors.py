"""Pulls over repeated simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import barbell, chain, linked, random_graph, rms


def pull_width(runs, **keywords):
    pulls = []
    for pairs, truth in runs:
        result = gpucal.calibrate(pairs, errors=True, backend="cpu", **keywords)
        pulls.append((result.offsets - truth) / result.errors)
    return rms(pulls)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("kind", "count", "runs"), [("sfgd", 60_000, 2), ("tof", 6000, 8)])
def test_pulls_of_the_toys(kind, count, runs, robust):
    toys = (
        gpucal.simulate(kind, pairs=count, accidentals=0.1 * robust, seed=s) for s in range(runs)
    )
    assert 0.9 < pull_width(((toy.pairs, toy.truth.offsets) for toy in toys), robust=robust) < 1.1


def test_errors_of_a_chain():
    sample = chain(200, 30)
    errors = gpucal.calibrate(sample.pairs, errors=True).errors
    assert 0.9 < rms(errors / textbook_errors(sample, 0.3)) < 1.1


def test_robust_pulls_of_a_chain():
    samples = (
        chain(200, 30, seed=seed).with_accidentals(0.1, seed=seed + 999) for seed in range(10)
    )
    assert 0.9 < pull_width(((one.pairs, one.truth) for one in samples), robust=True) < 1.1


def textbook_errors(sample, noise, held=None):
    table, size = sample.table, len(sample.truth)
    design = np.eye(size)[table["ch1"]] - np.eye(size)[table["ch2"]]
    if held is not None:
        design[:, held] = 0
    return noise * np.sqrt(np.diag(np.linalg.pinv(design.T @ design, hermitian=True, rcond=1e-10)))


def test_errors_match_the_dense_covariance(backend):
    sample = random_graph(100, 20_000)
    result = gpucal.calibrate(sample.pairs, backend=backend, errors=True)
    assert_allclose(result.errors, textbook_errors(sample, 0.3), rtol=0.2)


def test_a_lone_bridge_and_a_lone_pair_are_as_uncertain_as_one_pair():
    bridged = barbell(20, 8000)
    lone = linked(np.r_[bridged.table["ch1"][:4000], 20], np.r_[bridged.table["ch2"][:4000], 0])
    for sample in bridged, lone:
        errors = gpucal.calibrate(sample.pairs, errors=True).errors
        assert_allclose(errors, textbook_errors(sample, 0.3), rtol=0.3)


def test_errors_are_relative_to_a_reference():
    sample = chain(20, 300)
    result = gpucal.calibrate(sample.pairs, errors=True, reference={0: 1.0})
    assert_allclose(result.errors, textbook_errors(sample, 0.3, held=0), rtol=0.15, atol=1e-12)


def test_repeating_an_events_pairs_adds_no_information():
    table = random_graph().table | {"event": np.arange(4000)}
    repeated = {name: np.tile(column, 4) for name, column in table.items()}
    once, four = (gpucal.calibrate(t, errors=True).errors for t in (table, repeated))
    assert_allclose(four, once, rtol=0.15)


def test_one_event_for_all_pairs_is_not_believed():
    sample = random_graph().plus(event=np.zeros(4000, int))
    result = gpucal.calibrate(sample.pairs, errors=True)
    assert "independent" in result.warnings[0]
    assert_allclose(result.errors, textbook_errors(sample, 0.3), rtol=0.25)


def test_no_errors_without_redundancy():
    with pytest.raises(gpucal.GpucalError, match="errors cannot be determined"):
        gpucal.calibrate(chain(5, 1).pairs, errors=True)
