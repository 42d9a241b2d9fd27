"""Fits of whole events, against a dense solve and against the offsets that were put in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.events import dense_solve, flashes, level, showers
from tests.samples import rms

PLANE = {"events": True, "event_slopes": "x,y"}


def codes(result):
    return [finding["code"] for finding in result.summary["findings"]]


def fit(events, **keywords):
    return gpucal.calibrate(
        events.table, **PLANE if events.places else {"events": True}, **keywords
    )


@pytest.mark.parametrize("make", [flashes, showers])
def test_offsets_are_those_of_a_dense_solve(backend, make):
    events = make(events=120, sizes=(4, 36))
    result = fit(events, backend=backend, tol=1e-7)
    assert_allclose(result.offsets, events.exact(), atol=1e-6)
    assert result.pairs.tolist() == np.bincount(events.table["channel"]).tolist()
    assert (result.summary["events"], codes(result)) == (120, [])


@pytest.mark.parametrize("slopes", ["x", "x,depth", "x,y,depth"])
def test_slopes_along_columns_that_differ_from_hit_to_hit(slopes):
    events = showers(events=120, sizes=(6, 20))
    table = events.table | {"depth": np.random.default_rng(1).normal(size=len(events.table["x"]))}
    result = gpucal.calibrate(table, events=True, event_slopes=slopes, tol=1e-7)
    assert_allclose(result.offsets, dense_solve(table, slopes.split(",")), atol=1e-5)


def test_hits_may_come_in_any_order_and_places_from_a_map(small_chunks):
    events = showers(side=5, events=40, sizes=(4, 12))
    table = events.rows(np.random.default_rng(0).permutation(len(events.table["x"]))).table
    table = {name: table[name] for name in ("event", "channel", "time", "y")}
    stations = {"channel": np.arange(25)[::-1], "x": events.places["x"][::-1]}
    result = gpucal.calibrate(table, **PLANE, map=stations, tol=1e-7)
    assert_allclose(result.offsets, events.exact(), atol=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"walk": "shared"}, {"robust": True}], ids=str)
def test_events_of_two_hits_give_what_their_pairs_give(keywords):
    events = flashes(events=8000, sizes=(2, 2))
    charge = np.random.default_rng(3).uniform(5, 100, 16_000)
    events = events.plus(5 / np.sqrt(charge) * ("walk" in keywords), charge=charge)
    events = events.with_noise_hits(0.05)[0] if "robust" in keywords else events
    whole = fit(events, errors=True, **keywords)
    paired = gpucal.calibrate(events.table, window=1000, errors=True, **keywords)
    assert_allclose(whole.offsets, paired.offsets, atol=0.005 if keywords else 2e-4)
    assert_allclose(whole.errors, paired.errors, rtol=0.15)
    assert whole.summary["pairs"] == paired.summary["pairs"]
    for key in ["peak_resolution"] if "robust" in keywords else ["resolution_after"]:
        assert whole.summary[key] == pytest.approx(paired.summary[key], rel=0.01)


@pytest.mark.parametrize("make", [flashes, showers])
def test_noise_hits_cost_little_and_errors_are_honest(make):
    ratios, pulls = [], []
    for seed in range(4):
        events, is_true = make(events=1500, sizes=(4, 30), seed=seed).with_noise_hits(0.05)
        result, ideal = fit(events, robust=True, errors=True), fit(events.rows(is_true))
        assert result.converged
        assert set(result.status) == {"ok"}
        assert result.summary["background_share"] == pytest.approx(0.05, abs=0.01)
        assert result.summary["peak_resolution"] == pytest.approx(0.3, rel=0.04)
        ratios.append([rms(each.offsets - events.truth) for each in (result, ideal)])
        pulls.append((result.offsets - events.truth) / result.errors)
    assert np.divide(*np.mean(ratios, axis=0)) < 1.15
    assert 0.75 < rms(pulls) < 1.25


def test_a_prior_does_not_flatten_a_gentle_bend():
    events = showers(side=16, events=2500, sizes=(4, 20), noise=1)
    bowl = level(sum((place - 75) ** 2 for place in events.places.values()), events.places)
    truth = 0.1 * events.truth + bowl / bowl.std()
    events = events.plus((truth - events.truth)[events.table["channel"]])
    robust, plain = fit(events, robust=True, errors=True), fit(events)
    assert rms(robust.offsets - truth) < 1.2 * rms(plain.offsets - truth)
    assert rms((robust.offsets - truth) / robust.errors) < 1.5


def test_plain_means_own_up_to_noise_hits():
    result = fit(showers().with_noise_hits(0.05)[0])
    assert "heavy_tails" in codes(result)
    assert "ok" not in result.status


def test_odd_events_are_counted_and_do_no_harm():
    events = showers(events=150)
    lone = {"event": [900], "channel": [3], "x": [0.0], "y": [0.0]}
    three = {"event": [901] * 3, "channel": [1, 9, 77], "x": [0, 1, 5.0], "y": [0, 7, 2.0]}
    line = {"event": [902] * 4, "channel": [0, 1, 2, 3], "x": [0, 1, 2, 3.0], "y": [0, 2, 4, 6.0]}
    table = events.table
    for odd in lone, three, line:
        odd["time"] = np.append(events.truth, np.zeros(20))[odd["channel"]] + np.multiply(
            3, odd["x"]
        )
        table = {name: np.append(table[name], odd[name]) for name in table}
    result = gpucal.calibrate(table, **PLANE, errors=True)
    summary = result.summary
    assert (summary["events"], summary["events_too_small"], summary["events_in_line"]) == (
        151,
        2,
        1,
    )
    assert summary["dropped"] == {"too few in their event": 4}
    assert "say nothing about 1 channel (77)" in " ".join(result.warnings)
    assert rms(level(result.offsets, events.places) - events.truth) < 0.2
    assert result.errors.min() > 0.01


def test_two_halves_that_can_fold_are_undetermined():
    events = showers(side=7, events=1500, sizes=(8, 20))
    column = events.table["channel"] // 7
    events.table["x"] = 10.0 * column
    events = events.rows(np.where(events.table["event"] % 2, column <= 3, column >= 3))
    result = fit(events, errors=True)
    assert "undetermined" in codes(result)
    wrong = np.abs(result.offsets - level(events.truth, {"x": np.arange(49) // 7})) > 0.5
    assert not (wrong & (result.status == "ok") & (result.errors < 0.2)).any()


def test_mean_slopes_fix_the_tilt():
    events = showers(events=20_000, sizes=(6, 12), mean_slopes=(0.3, -0.1))
    tilt = 0.05 * (events.places["x"] - events.places["x"].mean())
    events = events.plus(tilt[events.table["channel"]])
    free, fixed = fit(events), fit(events, mean_slopes="0.3,-0.1", errors=True)
    assert_allclose(free.offsets, events.truth, atol=0.1)
    assert_allclose(free.summary["mean_slopes"], [0.35, -0.1], atol=0.025)
    assert_allclose(free.summary["mean_slope_errors"], 20_000**-0.5, rtol=0.1)
    assert_allclose(fixed.summary["mean_slopes"], [0.3, -0.1], atol=1e-6)
    assert (np.abs(fixed.offsets - events.truth - tilt) < 4 * fixed.errors).all()
    assert fixed.errors[0] > 5 * fixed.errors.min()


@pytest.mark.parametrize("held", [[5], [0, 7, 60], [0, 7, 56, 63]], ids=len)
def test_references_fix_the_zero_and_the_tilt(held):
    events = showers(events=150)
    truth = events.truth + 0.1 * events.places["y"] * (len(held) > 1)
    reference = {channel: truth[channel] for channel in held}
    events = events.plus((truth - events.truth)[events.table["channel"]])
    expected = events.exact(reference) if len(held) > 1 else events.exact()
    result = fit(events, reference=reference, tol=1e-7)
    assert_allclose(result.offsets, expected - expected[held[0]] + truth[held[0]], atol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
def test_walk_is_fitted_with_the_slopes(robust):
    events = showers(events=3000)
    charge = np.random.default_rng(3).uniform(4, 100, len(events.table["x"]))
    events = events.plus(8 / np.sqrt(charge), charge=charge)
    events = events.with_noise_hits(0.03)[0] if robust else events
    assert "time_walk" in codes(fit(events, robust=robust))
    result = fit(events, walk="shared", robust=robust)
    expected = 8 / np.sqrt(result.walk.charges)
    assert np.ptp(result.walk.values - expected) < 0.15
    assert rms(result.offsets - events.truth) < 0.04
    assert codes(result) == []


BOARDS = {"channel": np.arange(64), "board": np.arange(64) * 5 % 8}


@pytest.mark.parametrize("robust", [False, True])
def test_a_moved_board_is_found_in_every_way(robust):
    def run(number, shift):
        events = showers(events=1500, run=number)
        events = events.with_noise_hits(0.03)[0] if robust else events
        moved = shift * (BOARDS["board"] == 2)[events.table["channel"]]
        return events.plus(moved, run=np.full(len(moved), number))

    before, after, units = run(1, 0), run(2, 0.8), {"map": BOARDS, "levels": "board"}
    old = fit(before, robust=robust, errors=True, **units)
    assert rms(old.offsets - before.truth) < 0.04
    assert gpucal.validate(run(3, 0).table, old, **PLANE, **units).summary["findings"] == []
    culprits = gpucal.validate(after.table, old, **PLANE, **units).summary["culprits"]
    assert [one["where"] for one in culprits] == ["board 2 (8 channels)"]
    moved = fit(after, robust=robust, start=old, only="board", map=BOARDS).summary["moved"]
    assert [(one["name"], round(one["shift"], 1)) for one in moved] == [("2", 0.8)]

    after.table["event"] += 10_000
    both = before._replace(table={k: np.r_[v, after.table[k]] for k, v in before.table.items()})
    assert "offsets_change" in codes(fit(both, robust=robust))
    history = fit(both, robust=robust, by="run", **units)
    changes = history.summary["changes"]
    assert [(one["name"], round(one["shift"], 1), one["at"]) for one in changes] == [("2", 0.8, 2)]
    assert gpucal.validate(both.table, history, **PLANE).summary["culprits"] == []


def test_a_huge_event_costs_only_its_hits():
    events = flashes(channels=300_000, events=2, sizes=(300_000, 300_000))
    assert rms(fit(events).offsets - events.truth) == pytest.approx(0.3 / np.sqrt(2), rel=0.02)
