"""A quick part of benchmarks/situations.py."""

import numpy as np
import pytest

from tests.situations.catalogue import SITUATIONS, simulate
from tests.situations.scoring import FITS, score, trial

OVER_BACKGROUND = (
    "window_misses_peak",
    "small_jump_under_background",
    "locked_pulser_with_accidentals",
)


def rotation(kind):
    """Each situation once, in turn on each geometry and with each fit."""
    names = [name for name, situation in SITUATIONS.items() if situation.kind == kind]
    for turn, name in enumerate(names):
        geometries = SITUATIONS[name].geometries
        geometry, fit = geometries[turn % len(geometries)], list(FITS)[turn % 2]
        # Where no constants fit, robust fits and chains take long.
        fits_nothing = SITUATIONS[name].finding in ("wrap", "s12_scale")
        is_slow = fits_nothing and (fit == "robust" or geometry == "chain")
        # On the SuperFGD, a channel beyond the window has too few pairs left to be named.
        is_thin = name.startswith("window") and geometry == "sfgd"
        yield name, "planes" if is_slow or is_thin else geometry, fit


@pytest.mark.parametrize(("name", "geometry", "fit"), list(rotation("fault")))
def test_a_fault_is_found(name, geometry, fit):
    # Over background, plain means can only say that a robust fit is needed.
    fit = "robust" if name in OVER_BACKGROUND else fit
    run, expected = simulate(name, geometry), SITUATIONS[name].finding
    result = run.calibrate(**FITS[fit])
    found = score(run, result, expected)
    assert expected in found.findings
    assert found.silent < 0.01 * found.channels
    assert {finding["text"] for finding in result.summary["findings"]} <= set(result.warnings)
    if run.culprits is not None:
        assert found.named > 0.8
        # A second peak shows at both ends of a pair, whereas a change is solved for.
        # Odd channels bend a shared walk curve for all others.
        assert found.misnamed < {"second_peak": 0.15, "time_walk": 0.05}.get(expected, 0.02)


def test_a_second_peak_near_zero_is_not_cross_talk():
    found = trial("clock_slips", "chain", 8, ["robust"])["robust"]
    assert "second_peak" in found.findings
    assert "cross_talk" not in found.findings
    assert found.silent == 0


@pytest.mark.parametrize("seed", [1, 4])
def test_cross_talk_is_found_where_the_channels_odds_could_mimic_it(seed):
    found = trial("cross_talk", "chain", seed, ["robust"])["robust"]
    assert found.findings == ("cross_talk",)
    assert found.ok == found.channels


@pytest.mark.parametrize("seed", [11, 12])
def test_background_does_not_tie_channels_beyond_the_window(seed):
    found = trial("window_misses_peak", "tof", seed, ["robust"])["robust"]
    assert found.named == 1
    assert found.silent == 0


def test_a_fit_with_tails_beats_least_squares():
    found = [trial("scintillator_tails", "modules", seed, ["robust"])["robust"] for seed in (0, 1)]
    assert sum(one.error for one in found) < 0.97 * sum(one.oracle for one in found)


@pytest.mark.parametrize(
    ("geometry", "seed"), [("chain", 9), ("chain", 41), ("planes", 6), ("tof", 16)]
)
def test_neither_tails_nor_background_stand_in_for_wide_channels(geometry, seed):
    found = trial("mixed_resolution", geometry, seed, ["robust"])["robust"]
    assert found.error < 1.5 * found.oracle
    assert found.silent == 0


def test_a_wrong_s12_is_found_behind_a_chance_peak():
    result = simulate("s12_in_wrong_unit", "planes", 21).calibrate(robust=True)
    assert [finding["code"] for finding in result.summary["findings"]] == ["s12_scale"]
    assert "0.1 times" in result.warnings[0]


@pytest.mark.parametrize(("name", "geometry", "fit"), list(rotation("clean")))
def test_a_clean_fit_has_no_finding(name, geometry, fit):
    found = trial(name, geometry, 0, [fit])[fit]
    assert found.findings == ()
    assert found.ok >= 0.9 * found.channels
    assert found.silent == 0
    assert found.error < 1.25 * found.oracle


@pytest.mark.parametrize(
    ("name", "geometry"),
    [
        ("mixed_resolution", "modules"),
        ("resolution_by_charge", "tof"),
        ("afterpulses", "tof"),
        ("flat_background_70", "tof"),
        ("hot_channel", "tof"),
        ("cross_talk", "tof"),
    ],
)
def test_a_robust_fit_is_near_the_oracle(name, geometry):
    found = trial(name, geometry, 0, ["robust"])["robust"]
    assert found.error < 1.25 * found.oracle
    assert found.ok >= 0.9 * found.channels
    assert found.silent < 0.01 * found.channels


@pytest.mark.parametrize("name", [name for name, _, _ in rotation("hard")])
def test_plain_means_are_not_wrong_in_silence(name):
    found = trial(name, "tof", 0, ["plain"])["plain"]
    assert found.silent < 0.01 * found.channels


@pytest.mark.parametrize(
    ("name", "fit"),
    [
        ("clean", "plain"),
        ("afterpulses", "robust"),
        ("afterpulses", "plain"),
        ("cross_talk", "plain"),
        ("late_jump", "plain"),
        ("time_walk", "plain"),
        ("window_cuts_peak", "plain"),
        ("undeclared_wrap", "plain"),
        ("repeated_rows", "plain"),
    ],
)
def test_the_order_of_a_pairs_hits_does_not_matter(name, fit):
    run = simulate(name, "planes")
    shuffled, table = run.calibrate(**FITS[fit]), dict(run.table)
    swap = table["t1"] > table["t2"]  # the earlier hit comes first, as after --window
    run.table["s12"] = np.where(swap, -table["s12"], table["s12"])
    for column in {"ch", "t", "q"} & {key[:-1] for key in table}:
        hits = np.array([table[f"{column}1"], table[f"{column}2"]])
        run.table[f"{column}1"], run.table[f"{column}2"] = np.where(swap, hits[::-1], hits)
    ordered = run.calibrate(**FITS[fit])

    assert ordered.offsets == pytest.approx(shuffled.offsets, abs=1e-3)
    # Errors come from random draws, and are known to 6%.
    assert ordered.errors == pytest.approx(shuffled.errors, rel=0.06)
    assert ordered.status.tolist() == shuffled.status.tolist()
    assert ordered.summary["findings"] == shuffled.summary["findings"]
    for key in "resolution_before", "resolution_after", "peak_resolution", "background_share":
        assert ordered.summary.get(key, 0) == pytest.approx(shuffled.summary.get(key, 0), rel=1e-3)
