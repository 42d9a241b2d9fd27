"""Time walk, propagation speed and gain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import random_graph, rms


def walk(charge):
    return 20 / np.sqrt(charge + 5.0)


def with_walk(sample, scales=None, dtype=float):
    table, random = sample.table, np.random.default_rng(5)
    scales = np.ones(len(sample.truth)) if scales is None else scales
    # Channels differ in their typical charge, so that walk and offsets are entangled.
    q1, q2 = (random.gamma(4, 5 + table[name] % 4).astype(dtype) for name in ("ch1", "ch2"))
    delay = scales[table["ch1"]] * walk(q1) - scales[table["ch2"]] * walk(q2)
    return sample.plus(delay, q1=q1, q2=q2)


def miss(result, sample, scales=1.0):
    """Of the whole correction, at a few charges, up to a common constant."""
    charges = np.array([[10], [20], [30], [50]])
    found = [result.correction(result.channels, np.full(len(sample.truth), q)) for q in charges]
    return np.std(found - (sample.truth + scales * walk(charges)))


@pytest.mark.parametrize("robust", [False, True])
def test_shared_walk(backend, robust):
    sample = with_walk(random_graph(12, 6000, noise=0.1)).with_accidentals(0.1 * robust)
    result = gpucal.calibrate(sample.pairs, backend=backend, walk="shared", robust=robust)
    assert result.converged
    assert miss(result, sample) < 0.05


@pytest.mark.parametrize("robust", [False, True])
def test_walk_with_a_scale_per_channel(backend, robust):
    scales = np.linspace(0.7, 1.3, 12)
    sample = with_walk(random_graph(12, 6000, noise=0.1), scales).with_accidentals(0.1 * robust)
    result = gpucal.calibrate(sample.pairs, backend=backend, walk="channel", robust=robust)
    assert result.converged
    assert_allclose(result.walk_scales, scales, atol=0.03)
    assert miss(result, sample, scales) < 0.05


def test_odd_charges():
    sample = with_walk(random_graph(12, 40_000, noise=0.1), dtype=np.uint8)
    result = gpucal.calibrate(sample.pairs, walk="shared")
    assert miss(result, sample) < 0.02
    assert_allclose(result.walk([-1e9, 1e9]), result.walk.values[[0, -1]])
    # A pedestal makes charges zero and negative, and only moves the curve.
    q1, q2 = (sample.table[name] - 20.0 for name in ("q1", "q2"))
    q1[0] = np.nan
    moved = gpucal.calibrate(sample.plus(q1=q1, q2=q2).pairs, walk="shared")
    assert_allclose(moved.walk([-10, 0, 10]), result.walk([10, 20, 30]), atol=1e-3)
    assert moved.summary["dropped"] == {"non-finite charge": 1}


@pytest.mark.parametrize(
    "charges",
    [lambda t: (t["ch1"], t["ch2"]), lambda t: (t["t2"], t["t2"]), lambda t: (0 * t["t2"],) * 2],
    ids=["fixed by channel", "equal in a pair", "constant"],
)
def test_walk_that_offsets_absorb_is_refused(charges):
    sample = random_graph()
    q1, q2 = charges(sample.table)
    with pytest.raises(gpucal.GpucalError, match="walk cannot be determined") as caught:
        gpucal.calibrate(sample.plus(q1=q1, q2=q2).pairs, walk="shared")
    assert caught.value.exit_status == 3


def test_speed(backend):
    toy = gpucal.simulate("sfgd", size=(30, 3, 30), pairs=90_000, alternate_ends=True)
    wrong = toy.table | {"s12": toy.table["s12"] * 1.5}
    summary = gpucal.calibrate(wrong, backend=backend, fit_speed=True).summary
    assert summary["speed"] == pytest.approx(167, rel=0.01)
    assert abs(summary["speed"] - 167) < 3 * summary["speed_error"]


def test_pulls_of_the_speed():
    def pull(seed):
        toy = gpucal.simulate("sfgd", size=(10, 4, 10), pairs=9000, alternate_ends=True, seed=seed)
        summary = gpucal.calibrate(toy.pairs, fit_speed=True, backend="cpu").summary
        return (summary["speed"] - 167) / summary["speed_error"]

    assert 0.85 < rms([pull(seed) for seed in range(150)]) < 1.15


def test_speed_of_fibres_read_at_one_end_is_refused(backend):
    toy = gpucal.simulate("sfgd", size=(6, 4, 6), pairs=3000)
    with pytest.raises(gpucal.GpucalError, match=r"speed cannot be determined.*same end"):
        gpucal.calibrate(toy.pairs, backend=backend, fit_speed=True)


def with_gains(table, gains, length=300.0):
    random, count = np.random.default_rng(3), len(table["ch1"])
    light = random.uniform(20, 200, count)
    return table | {
        f"q{n}": light
        * gains[table[f"ch{n}"]]
        * np.exp(-table[f"d{n}"] / length)
        * random.lognormal(0, 0.1, count)
        for n in "12"
    }


@pytest.mark.parametrize("how", [{"attenuation": 300.0}, {"fit_attenuation": True}])
def test_gains_return_within_their_errors(how):
    logs = np.random.default_rng(0).normal(0, 0.2, 600)
    table = with_gains(
        gpucal.simulate("sfgd", pairs=60_000, alternate_ends=True).table, np.exp(logs)
    )
    table["q1"][:2] = 0, -1
    result = gpucal.gain(table, errors=True, **how)
    assert 0.9 < rms((np.log(result.gains) - logs + logs.mean()) / result.errors) < 1.1
    assert result.summary["dropped"] == {"charge not positive": 2}
    assert result.summary.get("attenuation", 300) == pytest.approx(300, rel=0.02)


def test_gain_needs_no_times(backend):
    table = {"ch1": [1, 2], "ch2": [2, 3], "q1": np.uint8([200, 30]), "q2": np.uint8([100, 10])}
    assert_allclose(
        gpucal.gain(table, backend=backend, reference={3: 1.0}).gains, [6, 3, 1], rtol=1e-5
    )


def test_attenuation_of_fibres_read_at_one_end_is_refused():
    table = with_gains(gpucal.simulate("sfgd", pairs=9000).table, np.ones(600))
    with pytest.raises(gpucal.GpucalError, match="attenuation length cannot be determined"):
        gpucal.gain(table, fit_attenuation=True)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_flat_walk_has_no_scales_to_fit(noise):
    q1, q2 = np.random.default_rng(1).uniform(1, 50, (2, 4000))
    sample = random_graph(noise=noise).plus(q1=q1, q2=q2)
    result = gpucal.calibrate(sample.pairs, walk="channel", robust=True)
    assert result.converged
    assert_allclose(result.walk_scales, 1)
    assert "no significant time walk" in result.warnings[0]


def test_robust_gains_do_not_lock_on_to_equal_small_charges():
    random, table = np.random.default_rng(0), random_graph(50, 30_000).table
    logs = random.normal(0, 0.15, 50)
    table |= {f"q{n}": random.poisson(2.5 * np.exp(logs[table[f"ch{n}"]])) for n in "12"}
    assert np.corrcoef(gpucal.gain(table, robust=True).offsets, logs)[0, 1] > 0.9
