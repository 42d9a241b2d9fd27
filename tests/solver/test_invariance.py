"""The constants depend on the pairs alone: not on their order, their form, or on --errors."""

import numpy as np
import pytest

import gpucal
from tests.samples import rms
from tests.solver.boards import BOARD, LEVELS, SIZE, true_offsets

OPTIONS = {
    "plain": {},
    "robust": {"robust": True},
    "levels": LEVELS,
    "robust levels": {"robust": True, **LEVELS},
    "walk": {"walk": "shared"},
    "robust walk by channel": {"robust": True, "walk": "channel"},
    "speed": {"fit_speed": True, "balance": True},
    "only": {"only": "slot", "robust": True, **LEVELS},
    "by": {"by": "run", **LEVELS},
    "robust by": {"by": "run", "robust": True},
}


def events(truth, sizes, seed, noise_hits=0.0, walk=0.0):
    """All pairs of events of these sizes. ``truth`` has a row for each run."""
    random = np.random.default_rng(seed)
    channel = np.concatenate([random.permutation(truth.shape[1])[:size] for size in sizes])
    event = np.repeat(np.arange(len(sizes)), sizes)
    run, charge = event * len(truth) // len(sizes), random.lognormal(3, 0.5, len(event))
    distance = random.uniform(0, 500, len(event))
    late = (
        truth[run, channel]
        + distance / 200
        + walk / np.sqrt(charge)
        + random.normal(0, 0.5, len(event))
    )
    time = 1e3 * event + np.where(
        random.random(len(event)) < noise_hits, random.uniform(-30, 30, len(event)), late
    )
    starts = np.cumsum(sizes) - sizes
    a, b = np.concatenate(
        [
            start + np.array(np.triu_indices(size, 1))
            for start, size in zip(starts, sizes, strict=True)
        ],
        axis=1,
    )
    table = {"s12": (distance[a] - distance[b]) / 200, "event": event[a], "run": run[a]}
    for name, hits in ("ch", channel), ("t", time), ("q", charge), ("d", distance):
        table[f"{name}1"], table[f"{name}2"] = hits[a], hits[b]
    return table


@pytest.mark.parametrize("name", OPTIONS)
def test_order_form_and_errors_change_no_constant(name, monkeypatch):
    # So that the samples are not simply all pairs.
    monkeypatch.setattr("gpucal._solver.problem._SAMPLE_PAIRS", 1 << 13)
    monkeypatch.setattr("gpucal._data.origin._MOST_ROWS", 1 << 12)
    seed, options = list(OPTIONS).index(name), dict(OPTIONS[name])
    random, truth = np.random.default_rng(seed), true_offsets(seed)
    runs = truth + 2.0 * np.outer(np.arange(4) > 1, BOARD == 3) * ("by" in options)
    sizes = random.choice([2, 3, 8, 20], 2000, p=[0.5, 0.3, 0.18, 0.02])
    table = events(runs, sizes, seed, 0.05 * ("robust" in options), 10.0 * ("walk" in options))
    if "only" in options:
        ones = np.ones(SIZE, int)
        old = truth - random.normal(0, 1, 24)[BOARD]
        options["start"] = gpucal.Calibration(
            np.arange(SIZE), old, ones, 0 * ones, np.full(SIZE, "ok")
        )

    def constants(result):
        return np.array([result.at(run).offsets for run in range(4)])

    first = gpucal.calibrate(table, errors=True, **options)
    order = random.permutation(len(table["t1"]))
    other = {key: column[order] for key, column in table.items()}
    other |= {"t1": other["t1"] - other["t2"], "t2": np.zeros(len(order))}
    second = gpucal.calibrate(other, **options)
    assert first.converged
    assert (np.abs(constants(first) - constants(second)) < 0.1 * first.at(0).errors).all()


@pytest.mark.parametrize(
    "options", [{}, {"robust": True}, LEVELS], ids=["plain", "robust", "levels"]
)
def test_one_hit_in_many_pairs_is_thin(options):
    truth = true_offsets()[None]
    table = events(truth[:, 1:], np.full(8000, 2), seed=0)
    table |= {key: table[key] + 1 for key in ("ch1", "ch2")}
    flash = events(truth[:, :20], [20], seed=1) | {"event": np.full(190, 8000)}
    result = gpucal.calibrate({key: np.r_[table[key], flash[key]] for key in table}, **options)
    assert result.pairs[0] == 19
    assert result.status[0] == "thin"
    assert set(result.status[1:]) == {"ok"}


def test_levels_count_large_events_by_their_hits():
    """Three hits a channel, in pairs enough to seem many more."""
    truth = true_offsets()
    table = events(truth[None], np.full(60, 20), seed=0)
    result = gpucal.calibrate(table, errors=True, **LEVELS)
    misses = result.offsets - truth + truth.mean()
    assert result.summary["spreads"]["channel"] == pytest.approx(0.25, rel=0.3)
    assert 0.8 < rms(misses / result.errors) < 1.25
