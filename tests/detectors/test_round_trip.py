"""Hits to pairs to constants to corrected hits, which need no further correction."""

import json

import numpy as np
import pytest

import gpucal

CORRECTED = {"time": "time_corrected"}
CASES = {
    "sfgd": ("sfgd", {"size": (8, 5, 8), "alternate_ends": True, "dead": 0.02}),
    "tof": ("tof", {}),
    "tof cosmic": ("tof", {"size": (20, 18, 20, 20, 20, 20), "cosmic": True}),
    "tof ends": ("tof", {"tracker": True}),
    "bars": ("bars", {"size": (6, 12), "alternate_ends": True, "offsets": "gaussians"}),
}


def distance(result, truth):
    assert result.channels.tolist() == truth.channels.tolist()
    return np.sqrt(np.mean((result.offsets - truth.offsets) ** 2))


@pytest.mark.parametrize(("kind", "options"), CASES.values(), ids=CASES)
def test_the_injected_offsets_return(kind, options):
    made = gpucal.simulate(kind, hits=True, events=20_000, **options)
    result = gpucal.calibrate(made.pairs, backend="numpy")
    assert distance(result, made.truth) < 0.02

    corrected = gpucal.apply(made.table, result)
    pairs = gpucal.build_pairs(corrected, detector=made.detector, columns=CORRECTED)
    assert abs(gpucal.calibrate(pairs, backend="numpy").offsets).max() < 2e-4


def test_a_charge_threshold_removes_noise_hits():
    made = gpucal.simulate("bars", size=(6, 12), hits=True, events=10_000, accidentals=0.3)
    pairs = gpucal.build_pairs(made.table, detector=made.detector | {"min_charge": 30})
    assert distance(gpucal.calibrate(made.pairs, backend="numpy"), made.truth) > 0.2
    assert distance(gpucal.calibrate(pairs, backend="numpy"), made.truth) < 0.05


def test_a_window_recovers_offsets_from_huge_times():
    random = np.random.default_rng(2)
    offsets = np.array([3, -1, 0, -4, 2])
    channel = random.permuted(np.tile(np.arange(5), (500, 1)), axis=1)[:, :3]
    time = 1_800_000_000_000_000_000 + 1000 * np.arange(500)[:, None] + offsets[channel]
    hits = {"channel": channel.ravel(), "time": time.ravel()}
    result = gpucal.calibrate(gpucal.build_pairs(hits, window=20), backend="numpy")
    assert result.offsets == pytest.approx(offsets, abs=1e-4)
    again = gpucal.build_pairs(gpucal.apply(hits, result), window=20, columns=CORRECTED)
    assert abs(again.delta).max() < 2e-4


@pytest.mark.parametrize(
    ("suffix", "simulation"),
    [("root", ["sfgd", "--size", "4x4x4"]), ("csv", ["tof", "--size", 3, "--tracker"])],
)
def test_the_commands_chain(suffix, simulation, cli, tmp_path):
    hits, pairs, corrected = (f"{name}.{suffix}" for name in ("hits", "pairs", "corrected"))
    cli("simulate", *simulation, "--hits", "--events", 8000, "-o", hits)
    detector = tmp_path / "hits-detector.toml"
    summary = json.loads(cli("pairs", hits, "--detector", detector, "-o", pairs, "--json").stdout)
    assert summary["hits"] == summary["hits_paired"] + sum(summary["dropped"].values())
    cli("calibrate", pairs, "-o", "offsets.csv")
    result, truth = (gpucal.load(tmp_path / name) for name in ("offsets.csv", "hits-truth.csv"))
    assert distance(result, truth) < 0.02

    cli("apply", hits, "-c", "offsets.csv", "-o", corrected)
    again = gpucal.build_pairs(tmp_path / corrected, detector=detector, columns=CORRECTED)
    assert abs(gpucal.calibrate(again, backend="numpy").offsets).max() < 2e-4
