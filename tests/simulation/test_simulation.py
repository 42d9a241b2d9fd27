"""The simulation makes what its options say."""

import numpy as np
import pytest

import gpucal
from gpucal._base.errors import InputError


def residuals(made):
    table, late = made.table, made.truth.correction
    return table["t1"] - table["t2"] - table["s12"] - late(table["ch1"]) + late(table["ch2"])


@pytest.mark.parametrize(("kind", "channels"), [("sfgd", 600), ("tof", 30), ("bars", 320)])
def test_pairs_differ_from_the_truth_by_the_smearing(kind, channels):
    made = gpucal.simulate(kind, pairs=70_001, smearing=0.2)
    assert (len(made.pairs), len(made.truth.channels)) == (70_001, channels)
    assert residuals(made).std() == pytest.approx(0.2 * 2**0.5, rel=0.02)
    assert abs(residuals(gpucal.simulate(kind, pairs=1000, smearing=0))).max() < 1e-12


def test_the_three_pairs_of_a_cube_share_their_hits():
    table = gpucal.simulate("sfgd", pairs=300).table
    assert (table["event"] == np.arange(300) // 3).all()
    assert abs((table["t1"] - table["t2"]).reshape(-1, 3).sum(axis=1)).max() < 1e-12
    assert table["s12"] == pytest.approx((table["d1"] - table["d2"]) / 167)


@pytest.mark.parametrize(
    ("offsets", "width"), [("uniform", 3**-0.5), ("gaussians", 2**0.5), ("boards", 1.02)]
)
def test_offsets_have_their_shape(offsets, width):
    truth = gpucal.simulate("sfgd", size=(192, 56, 182), pairs=3, offsets=offsets, spread=2).truth
    assert len(truth.offsets) == 55_888
    assert truth.offsets.std() == pytest.approx(2 * width, rel=0.1)
    assert (truth.offsets[:256].std() < 0.5) == (offsets == "boards")


def test_accidentals_and_dead_channels():
    made = gpucal.simulate("sfgd", pairs=60_000, accidentals=0.2, accidental_window=50, dead=0.1)
    assert np.mean(abs(residuals(made)) > 25) == pytest.approx(0.1, abs=0.005)
    assert made.pairs.channels.tolist() == made.truth.channels.tolist()
    assert (len(made.truth.channels), made.truth.pairs.sum()) == (540, 120_000)
    assert abs(made.truth.offsets.mean()) < 1e-12


def test_a_run_changes_the_events_and_a_seed_the_detector():
    one, same, run, seed = (
        gpucal.simulate("bars", pairs=50, **options)
        for options in ({}, {}, {"run": 1}, {"seed": 1})
    )
    assert (one.table["t1"] == same.table["t1"]).all()
    assert (one.table["t1"] != run.table["t1"]).all()
    assert (one.truth.offsets == run.truth.offsets).all()
    assert (one.truth.offsets != seed.truth.offsets).all()


def test_cosmic_muons_enter_the_top_as_often_as_their_angles_imply():
    table = gpucal.simulate("tof", pairs=40_000, cosmic=True).table
    # With intensity cos²θ, a level face takes π/2 and each of four upright ones π/8.
    assert np.mean(table["ch2"] < 5) == pytest.approx(0.5, abs=0.01)
    assert np.mean((table["ch1"] >= 5) & (table["ch1"] < 10)) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("tpc", {}, "kind must be one of sfgd, tof, bars"),
        ("sfgd", {"cosmic": True}, "cosmic does not apply"),
        ("sfgd", {"size": (3, 3)}, "size must be the cubes"),
        ("sfgd", {"accidentals": 10}, "accidentals must be from 0 to 0.99"),
        ("sfgd", {"smearing": float("nan")}, "smearing must be"),
        ("sfgd", {"size": (1, 1, 1), "dead": 0.9}, "leave no pairs"),
        ("bars", {"hits": True, "pairs": 5}, "go with hits"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises(InputError, match=message):
        gpucal.simulate(kind, **options)


@pytest.mark.parametrize("options", [{"pairs": 3_000_000}, {"hits": True, "events": 1_000_000}])
def test_a_sample_beyond_the_memory_is_refused(options, monkeypatch):
    monkeypatch.setattr("gpucal._base.memory.available_memory", lambda: 1 << 20)
    with pytest.raises(InputError, match="GB of memory"):
        gpucal.simulate("tof", **options)
