"""--by, against injected jumps and drifts."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucal
from gpucal._solver.changes.segments import Cuts, Segments, best_cuts
from tests.samples import chain, rms
from tests.solver.boards import BOARD, CHANNEL, LEVELS, MAP, findings, pairs, true_offsets
from tests.solver.test_levels import calibration_of

RUN = np.arange(20)[:, None]


def changes(result):
    return {(c["level"], c["name"], c["kind"], c["at"]) for c in result.summary["changes"]}


def by_run(result, runs=20, field="offsets"):
    return np.array([getattr(result.at(run), field) for run in range(runs)])


def test_the_cuts_are_the_best_of_all():
    random, time = np.random.default_rng(0), np.linspace(0, 1, 7)
    weight = random.uniform(1, 3, (30, 7))
    load = weight * (random.normal(0, 1, (30, 7)) + random.normal(0, 4, (30, 1)) * time)
    step, slope = random.uniform(1, 4, (30, 7)), np.full(30, 2.0)

    def merit(cuts):
        return (Segments(cuts, weight, time).fit(load) * load).sum(axis=1) - cuts.price(step, slope)

    best = np.full(30, -np.inf)
    for begins in product([False, True], repeat=6):
        number = np.cumsum([0, *begins])
        for slopes in product(*([False, True][: 1 + (n > 2)] for n in np.bincount(number))):
            tables = np.array([True, *begins]), np.array(slopes)[number]
            best = np.maximum(best, merit(Cuts(*(np.tile(row, (30, 1)) for row in tables))))
    assert_allclose(
        merit(best_cuts(weight, load, 0 * weight + 10, time, step=step, slope=slope)), best
    )


@pytest.mark.parametrize("robust", [False, True])
def test_each_change_is_found_at_its_level(backend, robust):
    truth = (
        true_offsets() + 1.25 * (BOARD == 3) * (RUN >= 7) - 2.0 * (MAP["crate"] == 2) * (RUN >= 15)
    )
    truth += 1.5 * (BOARD == 9) * RUN / 19 + 6.0 * (CHANNEL == 200) * (RUN >= 11)
    table = pairs(truth, 2000, accidentals=0.2 * robust)
    result = gpucal.calibrate(table, by="run", backend=backend, robust=robust, **LEVELS)
    assert changes(result) == {
        ("slot", "0/3", "step", 7),
        ("crate", "2", "step", 15),
        ("slot", "1/1", "drift", 0),
        ("channel", 200, "step", 11),
    }
    assert result.converged
    assert not findings(result)
    found = by_run(result)
    assert np.std(found - truth) < 0.09
    # What stood still has one constant.
    assert not np.ptp(found[:, (BOARD == 0) | (BOARD == 15)], axis=0).any()


def test_a_quiet_run_has_the_constants_of_a_plain_fit():
    table = pairs(true_offsets() + 0 * RUN, 1500)
    result = gpucal.calibrate(table, by="run")
    assert result.summary["changes"] == []
    assert list(result.intervals) == [(0, 19)]
    assert_allclose(result.offsets, gpucal.calibrate(table).offsets, atol=3e-4)
    with pytest.raises(gpucal.GpucalError, match="outside every interval"):
        result.at(20)


@pytest.mark.parametrize("size", [2, 3, 12])
def test_one_channels_jump_does_not_move_the_others(size):
    truth = np.arange(size) * 2.0 + 3.0 * (np.arange(size) == 1) * ((RUN >= 5) & (RUN < 9))
    table = pairs(truth, 50 * size)
    result = gpucal.calibrate(table, by="run")
    found = by_run(result)
    assert np.count_nonzero(np.ptp(found, axis=0)) == 1
    assert_allclose(found - found[:, :1], truth - truth[:, :1], atol=0.25)
    moved, during = np.ptp(found, axis=0).argmax(), (table["run"] >= 5) & (table["run"] < 9)
    ends = np.array([table["ch1"], table["ch2"]])
    assert result.at(6).pairs[moved] == np.count_nonzero(ends[:, during] == moved)


def test_a_reference_has_its_value_in_every_interval():
    truth = np.arange(6.0) + 3.0 * (np.arange(6) == 1) * (RUN >= 5)
    result = gpucal.calibrate(pairs(truth, 300), by="run", reference={1: 0.0})
    assert_allclose(by_run(result), truth - truth[:, 1:2], atol=0.25)


def test_pulls_and_no_wrong_constant_is_ok():
    """A thin channel's jump cannot be placed to one run, and the doubtful runs must say so."""
    pulls = []
    for seed in range(4):
        moved = np.arange(60) % 4 == 0
        truth = np.arange(60.0) % 7 + 1.5 * moved * (np.arange(60) % 13 + 4 <= RUN)
        truth += 1.0 * (np.arange(60) == 1) * RUN / 19
        result = gpucal.calibrate(pairs(truth, 400, seed), by="run", errors=True)
        miss = by_run(result) - truth
        ok = by_run(result, field="status") == "ok"
        assert ok.mean() > 0.9
        pulls.append(((miss - miss.mean()) / by_run(result, field="errors"))[ok])
    pulls = np.concatenate(pulls)
    assert np.mean(np.abs(pulls) > 5) < 0.005
    assert 0.85 < rms(pulls[np.abs(pulls) < 5]) < 1.2


def test_a_far_jump_under_background():
    truth = true_offsets() + 25.0 * (BOARD == 5) * (RUN == 12)
    result = gpucal.calibrate(pairs(truth, 1500, accidentals=0.5), by="run", robust=True, **LEVELS)
    assert changes(result) == {("slot", "0/5", "step", 12), ("slot", "0/5", "step", 13)}
    assert np.abs(by_run(result) - truth + truth.mean()).max() < 0.6


def test_with_only_just_the_boards_move():
    old = true_offsets()
    truth = old + 1.25 * (BOARD == 3) * (RUN >= 7) + 2.5 * (BOARD == 8)
    start = calibration_of(old)
    result = gpucal.calibrate(pairs(truth, 800), by="run", start=start, only="slot", **LEVELS)
    assert changes(result) == {("slot", "0/3", "step", 7)}
    shifts = (by_run(result) - old).reshape(20, 24, 16)
    assert np.ptp(shifts, axis=2).max() < 1e-12
    assert_allclose(shifts, (truth - old).reshape(20, 24, 16), atol=0.15)


def test_with_only_the_boards_that_stand_still_keep_their_constants():
    old, jumps = true_offsets(), {2: 5, 9: 5, 11: 6, 14: 9, 20: 12}
    truth = old + sum(1.25 * (board == BOARD) * (run <= RUN) for board, run in jumps.items())
    start = calibration_of(old)
    result = gpucal.calibrate(pairs(truth, 8000), by="run", start=start, only="slot", **LEVELS)
    assert sorted(change["at"] for change in result.summary["changes"]) == [*jumps.values()]
    assert result.summary["moved"] == []
    assert_allclose(by_run(result), truth, atol=0.06)


def test_by_a_time_that_differs_for_every_pair_with_walk():
    truth = np.arange(8.0) + 2.0 * (np.arange(8) == 3) * (RUN >= 13)
    table, random = pairs(truth, 1000, noise=0.3), np.random.default_rng(0)
    q1, q2 = random.lognormal(3, 0.5, (2, 20_000))
    time = 1_700_000_000_000_000_000 + np.arange(20_000) * 1_000_003
    table |= {"q1": q1, "q2": q2, "t1": table["t1"] + 9 / q1**0.5 - 9 / q2**0.5, "time": time}
    result = gpucal.calibrate(table, by="time", walk="shared")
    (change,) = result.summary["changes"]
    assert change["name"] == 3
    assert abs(change["at"] - time[13_000]) < 40 * 1_000_003
    assert change["shift"] == pytest.approx(2.0, abs=0.05)
    assert np.isfinite(result.correction(table["ch1"], q1, at=time)).all()


def test_from_files_to_corrected_times(cli, tmp_path):
    truth = true_offsets() + 2.5 * (BOARD == 3) * (RUN[:3] == 1)
    table = pairs(truth, 5000)
    for run in range(3):
        np.savez(
            tmp_path / f"run{run}.npz", **{k: v[table["run"] == run] for k, v in table.items()}
        )
    np.savez(tmp_path / "map.npz", **MAP)
    files = [f"run{run}.npz" for run in range(3)]
    flags = "--map", "map.npz", "--levels", "crate,slot", "--by", "file", "--errors", "--strict"
    done = cli("calibrate", *files, *flags, "-o", "c.json", "-o", "c.csv", "--report", "c.html")
    assert "slot 0/3: +2." in done.stdout
    full, flat = (gpucal.load(tmp_path / name) for name in ("c.json", "c.csv"))
    assert_array_equal(by_run(full, 3), by_run(flat, 3))
    assert gpucal.validate([tmp_path / name for name in files], full).summary["findings"] == []


@pytest.mark.parametrize("shape", [RUN >= 8, RUN / 19], ids=["step", "drift"])
def test_a_change_of_one_link_moves_the_end_of_a_chain(shape):
    sample, run = chain(30, 600, noise=0.7), np.resize(np.arange(20), 29 * 600)
    table = sample.plus(-2.0 * (sample.table["ch1"] == 17) * shape[run, 0], run=run).table
    found = by_run(gpucal.calibrate(table, by="run"))
    moved = found[-1] - found[0]
    assert_allclose(moved - moved[0], 2.0 * (np.arange(30) > 17), atol=0.9)
