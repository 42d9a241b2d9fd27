"""--levels and --only, against injected shifts and a dense solve."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucal
from tests.samples import rms
from tests.solver.boards import (
    BOARD,
    CHANNEL,
    LEVELS,
    MAP,
    SIZE,
    error,
    findings,
    misses,
    pairs,
    true_offsets,
)


def best_possible(table, boards=1.2, channels=0.25):
    """The posterior mean for the true spreads."""
    design = np.eye(SIZE)[table["ch1"]] - np.eye(SIZE)[table["ch2"]]
    prior = boards**2 * (BOARD[:, None] == BOARD) + channels**2 * np.eye(SIZE)
    normal = design.T @ design + np.linalg.inv(prior)
    return np.linalg.solve(normal, design.T @ (table["t1"] - table["t2"]))


@pytest.mark.parametrize("robust", [False, True])
def test_levels_come_close_to_a_solve_that_knows_the_spreads(backend, robust):
    truth = true_offsets()
    table = pairs(truth, 3000)
    result = gpucal.calibrate(table, backend=backend, robust=robust, **LEVELS)
    best = best_possible(table)
    assert result.converged
    assert not findings(result)
    assert error(result, truth) < 1.05 * np.std(best - truth)
    assert abs(result.offsets.mean()) < 1e-9
    assert result.summary["spreads"]["channel"] == pytest.approx(0.25, rel=0.25)
    assert result.summary["spreads"]["slot"] == pytest.approx(1.2, rel=0.4)


@pytest.mark.parametrize("count", [500, 4000])
def test_pulls_of_channels_and_boards(count):
    channels, boards = [], []
    for seed in range(8):
        truth = true_offsets(seed, crates=2.0)
        result = gpucal.calibrate(pairs(truth, count, seed), errors=True, **LEVELS)
        channels.append(misses(result, truth) / result.errors)
        slots = result.units["slot"]
        totals = slots.shifts + np.repeat(result.units["crate"].shifts, 8)
        boards.append(totals - np.bincount(BOARD, truth - truth.mean()) / 16)
    assert 0.8 < rms(channels) < 1.15
    assert rms(boards) < 1.3 / np.sqrt(2 * count / 24)
    assert slots.names[9] == "1/1"


def test_a_channel_without_pairs_inherits_and_a_crate_without_pairs_is_dead():
    truth = true_offsets()
    table = pairs(truth, 20_000)
    ends = np.array([table["ch1"], table["ch2"]])
    kept = ((ends != 5) & (ends < 256) & (BOARD[ends] != 3)).all(axis=0)
    result = gpucal.calibrate({k: v[kept] for k, v in table.items()}, errors=True, **LEVELS)
    assert set(result.status[256:]) == {"dead"}
    assert set(result.status[BOARD == 3]) == {result.status[5]} == {"inherited"}
    assert result.offsets[5] == pytest.approx(result.offsets[:16].mean(), abs=0.02)
    assert result.errors[5] == pytest.approx(0.26, rel=0.2)
    assert result.errors[50] > 0.8


@pytest.mark.parametrize("fit", [{}, {"robust": True}], ids=str)
def test_a_far_channel_and_a_far_board_are_believed(fit):
    truth = true_offsets() + 30 * (CHANNEL == 7) - 40 * (BOARD == 11)
    result = gpucal.calibrate(pairs(truth, 4000, accidentals=0.3 * bool(fit)), **LEVELS, **fit)
    assert np.abs(misses(result, truth)).max() < 1
    assert result.summary["spreads"]["channel"] < 0.35


def test_a_shuffled_map_costs_little():
    truth = true_offsets()
    table = pairs(truth, 1500)
    shuffled = MAP | {"channel": np.random.default_rng(0).permutation(SIZE)}
    result = gpucal.calibrate(table, map=shuffled, levels="crate,slot")
    plain = gpucal.calibrate(table, robust=True)
    assert error(result, truth) < 1.05 * error(plain, truth)


def test_boards_that_no_pair_links_keep_their_own_zero():
    truth = true_offsets()
    table = pairs(truth, 200_000)
    table = {k: v[BOARD[table["ch1"]] == BOARD[table["ch2"]]] for k, v in table.items()}
    result = gpucal.calibrate(table, errors=True, **LEVELS)
    assert_array_equal(result.groups, BOARD)
    assert 0.8 < rms(misses(result, truth) / result.errors) < 1.2


def test_unmapped_channels_are_fitted_and_named():
    truth = true_offsets()
    partial = {name: column[3:] for name, column in MAP.items()}
    result = gpucal.calibrate(pairs(truth, 20_000), map=partial, levels="crate,slot")
    assert sorted(findings(result)["unmapped"]["channels"]) == [0, 1, 2]
    assert np.abs(misses(result, truth)[:3]).max() < 0.4


def test_a_board_that_jumps_is_named():
    truth = true_offsets()
    runs = np.array([truth, truth + 1.25 * (BOARD == 10)])
    result = gpucal.calibrate(pairs(runs, 2000), **LEVELS)
    finding = findings(result)["offsets_change"]
    assert finding["units"] == ["slot 1/2"]
    assert sorted(finding["channels"]) == CHANNEL[BOARD == 10].tolist()


def test_a_reference_holds():
    truth = true_offsets()
    result = gpucal.calibrate(pairs(truth, 4000), reference={20: 5.0}, **LEVELS)
    assert result.offsets[20] == 5.0
    assert error(result, truth) < 0.2


def calibration_of(offsets, **fields):
    ones = np.ones(len(offsets), int)
    status = np.full(len(offsets), "ok")
    return gpucal.Calibration(
        CHANNEL[: len(offsets)], offsets, 100 * ones, 0 * ones, status, **fields
    )


@pytest.mark.parametrize("robust", [False, True])
def test_only_moves_whole_boards(backend, robust):
    old = true_offsets()
    truth = old + np.random.default_rng(3).normal(0, 3, 24)[BOARD]
    table = pairs(truth, 2000, accidentals=0.2 * robust)
    start = calibration_of(old)
    new = gpucal.calibrate(
        table, start=start, only="slot", backend=backend, robust=robust, errors=True, **LEVELS
    )
    assert np.ptp((new.offsets - old).reshape(24, 16), axis=1).max() < 1e-12
    assert error(new, truth) < 0.13
    assert 0.6 < rms(misses(new, truth) / new.errors) < 1.4
    assert set(new.status) == {"ok"}


def test_only_leaves_the_other_boards_where_they_were():
    old = true_offsets() + 100
    table = pairs(old + 2.5 * (BOARD == 4), 3000)
    new = gpucal.calibrate(
        table, start=calibration_of(old), map=MAP, levels="crate,slot", only="slot"
    )
    assert np.abs(new.offsets - old)[BOARD != 4].max() < 0.08
    ((moved),) = new.summary["moved"]
    assert moved["name"] == "0/4"
    assert moved["shift"] == pytest.approx(2.5, abs=0.25)


def test_only_keeps_the_walk():
    random, truth = np.random.default_rng(0), true_offsets()
    gain = random.lognormal(0, 0.5, SIZE)

    def with_walk(table):
        q1, q2 = (
            gain[table[ch]] * random.lognormal(3, 0.5, len(table[ch])) for ch in ("ch1", "ch2")
        )
        return table | {"q1": q1, "q2": q2, "t1": table["t1"] + 20 / q1**0.5 - 20 / q2**0.5}

    old = gpucal.calibrate(with_walk(pairs(truth, 40_000, noise=0.3)), walk="channel", **LEVELS)
    table = with_walk(pairs(truth + 1.0 * (BOARD == 2), 3000, seed=1, noise=0.3))
    new = gpucal.calibrate(table, start=old, map=MAP, only="slot")
    assert_array_equal(new.walk.values, old.walk.values)
    assert_array_equal(new.walk_scales, old.walk_scales)
    assert_allclose(new.offsets - old.offsets, 1.0 * (BOARD == 2), atol=0.07)
    assert new.summary["resolution_after"] < 0.25


def test_only_reports_what_it_cannot_mend():
    old = true_offsets()
    table = pairs(old + 3.0 * (CHANNEL == 40), 8000)
    table = {
        k: v[(BOARD[table["ch1"]] != 7) & (BOARD[table["ch2"]] != 7)] for k, v in table.items()
    }
    start = calibration_of(old[:-1])
    start = replace(start, status=np.where(start.channels == 1, "thin", "ok"))
    new = gpucal.calibrate(table, start=start, only="slot", **LEVELS)
    assert findings(new)["moved_within_unit"]["channels"][0] == 40
    # Its whole board has followed it a little, and is wrong too.
    assert (new.offsets - old)[BOARD == 2].min() > 0.15
    assert findings(new)["unit_unmeasured"]["units"] == ["slot 0/7"]
    assert_array_equal(new.status != "ok", np.isin(BOARD, [2, 7]) | (CHANNEL == 1))
    assert new.offsets[-1] == pytest.approx(old[-1], abs=0.6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"levels": "crate"}, "need --map"),
        ({"map": MAP}, "--levels"),
        ({"only": "slot", **LEVELS}, "--start"),
        ({"only": "chip", "start": calibration_of(np.zeros(9)), **LEVELS}, "not one of"),
        ({"map": MAP | {"channel": CHANNEL + 1000}, "levels": "slot"}, "no channel in common"),
        ({"alpha": 0.5, **LEVELS}, "--alpha"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(gpucal.GpucalError, match=message):
        gpucal.calibrate(pairs(true_offsets(), 100), **keywords)


def test_a_part_that_only_the_map_ties_to_the_rest_is_unlinked():
    truth = true_offsets()
    part, rest = pairs(truth[:6], 300), pairs(truth[6:], 20_000)
    rest |= {"ch1": rest["ch1"] + 6, "ch2": rest["ch2"] + 6}
    order = np.random.default_rng(0).permutation(20_300)
    table = {name: np.r_[part[name], rest[name]][order] for name in part}
    result = gpucal.calibrate(table, **LEVELS)
    assert sorted(findings(result)["weak_link"]["channels"]) == [*range(6)]
    assert (result.status[6:] == "ok").all()
