"""validate and compare name what was planted, and nothing else."""

import numpy as np
import pytest

import gpucal
from tests.faults import blamed, delayed, firing_at_random, jittering, without
from tests.samples import chain, linked, random_graph, random_links

BOARD, DEAD, NOISY = list(range(192, 240)), list(range(400, 416)), 650
LEVELS = "crate,slot"


@pytest.fixture(scope="module")
def runs():
    """768 channels on 16 boards: the map, Monday's constants and Tuesday's pairs."""
    toy = {"size": (16, 16, 16), "pairs": 120_000, "board_spread": 1.0}
    monday, tuesday = (gpucal.simulate("sfgd", run=run, **toy) for run in (0, 1))
    return monday.map, gpucal.calibrate(monday.pairs, errors=True), tuesday.table


def both(old, table, **keywords):
    new = gpucal.calibrate(table, errors=old.errors is not None)
    return gpucal.validate(table, old, **keywords), gpucal.compare(old, new, **keywords)


def test_a_healthy_run_is_quiet(runs):
    table, old, pairs = runs
    for keywords in {}, {"map": table, "levels": LEVELS}:
        for result in both(old, pairs, **keywords):
            assert (result.summary["culprits"], result.summary["warnings"]) == ([], [])


def test_errors_of_the_shifts_are_right(runs):
    result = gpucal.validate(runs[2], runs[1])
    assert np.std(result.shifts / result.errors) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("shift", [2.5, -1e6])
def test_ranges_are_named_without_a_map(runs, shift):
    _, old, pairs = runs
    pairs = jittering(without(delayed(pairs, BOARD, shift), DEAD), NOISY, 2.0)
    for result in both(old, pairs):
        assert blamed(result) == {"moved": [BOARD], "silent": [DEAD], "noisy": [[NOISY]]}
        assert result.summary["culprits"][0]["shift"] == pytest.approx(shift, abs=0.03)
        lines = str(result).splitlines()
        assert "channels 192 to 239 (48) moved by" in lines[0]
        assert ("400 to 415" in lines[1], "channel 650" in lines[2]) == (True, True)


def test_a_board_that_moved_by_five_errors_is_named_whole(runs):
    table, old, pairs = runs
    pairs = delayed(pairs, BOARD, 5 * np.median(old.errors))
    pairs = firing_at_random(without(pairs, DEAD), NOISY, 4)
    validation = gpucal.validate(pairs, old, map=table, levels=LEVELS)
    comparison = gpucal.compare(
        old, gpucal.calibrate(pairs, robust=True, errors=True), map=table, levels=LEVELS
    )
    for result in validation, comparison:
        assert blamed(result) == {"moved": [BOARD], "silent": [DEAD], "noisy": [[NOISY]]}
        assert result.summary["findings"][0]["units"] == ["slot 1/0"]


@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ({range(192, 384): 1.0}, ["crate 1 (192 channels)"]),
        ({range(192, 336): 1.0}, [f"slot 1/{slot} (48 channels)" for slot in range(3)]),
        ({range(200, 216): 1.0}, ["channels 200 to 215 in slot 1/0 (16)"]),
        (
            {range(192, 240): 1.0, (210,): 30.0},
            ["channel 210 in slot 1/0", "slot 1/0 (48 channels)"],
        ),
        ({range(192, 240, 2): 1.0}, [f"channel {n} in slot 1/0" for n in range(192, 240, 2)]),
    ],
)
def test_the_unit_that_is_named_is_the_one_that_moved(runs, moves, expected):
    table, old, pairs = runs
    for channels, shift in moves.items():
        pairs = delayed(pairs, list(channels), shift)
    new = gpucal.calibrate(pairs)
    culprits = gpucal.compare(old, new, map=table, levels=LEVELS).summary["culprits"]
    assert sorted(culprit["where"] for culprit in culprits) == expected


def two_runs(make):
    first = make(seed=0)
    return gpucal.calibrate(first.pairs, errors=True), make(seed=1, truth=first.truth).table


def test_a_chain_is_quiet_although_its_errors_add_up_and_one_move_still_shows():
    old, pairs = two_runs(lambda **keywords: chain(100, 60, **keywords))
    assert [blamed(result) for result in both(old, pairs)] == [{}, {}]
    assert blamed(gpucal.validate(delayed(pairs, [77], 0.4), old)) == {"moved": [[77]]}
    stretch = list(range(50, 80))
    assert blamed(gpucal.validate(delayed(pairs, stretch, 5.0), old)) == {"moved": [stretch]}


@pytest.mark.parametrize("size", [4, 8, 40])
def test_partners_in_a_small_detector_are_not_blamed(size):
    old, pairs = two_runs(lambda **keywords: random_graph(size, 300 * size, **keywords))
    for faulty, code in (delayed(pairs, [1], 0.3), "moved"), (jittering(pairs, 1, 2.0), "noisy"):
        assert [blamed(result) for result in both(old, faulty)] == [{code: [[1]]}] * 2


def test_two_kinds_of_channel_are_no_fault():
    ch1, ch2 = random_links(60, 20_000)
    width = np.where(np.arange(60) % 2, 1.0, 0.1)
    noise = np.hypot(width[ch1], width[ch2])
    old, pairs = two_runs(lambda **keywords: linked(ch1, ch2, noise, **keywords))
    assert blamed(gpucal.validate(pairs, old)) == {}


def test_constants_that_are_all_a_little_off_are_a_finding():
    sample = random_graph(40, 12_000)
    truth = sample.truth + np.random.default_rng(5).normal(0, 0.15, 40)
    pairs = random_graph(40, 12_000, seed=1, truth=truth).pairs
    findings = gpucal.validate(pairs, gpucal.calibrate(sample.pairs)).summary["findings"]
    assert [finding["code"] for finding in findings] == ["all_off"]


def test_a_bare_table_of_constants_shows_silent_channels(runs, write):
    _, old, pairs = runs
    rows = [
        f"{channel},{offset}" for channel, offset in zip(old.channels, old.offsets, strict=True)
    ]
    whole = write("\n".join(["channel,offset", *rows]), "whole.csv")
    fewer = write("\n".join(["channel,offset", *rows[:400], *rows[416:]]), "fewer.csv")
    for result in gpucal.validate(without(pairs, DEAD), whole), gpucal.compare(whole, fewer):
        assert blamed(result) == {"silent": [DEAD]}
        assert "whole.csv" in str(result)


def test_channels_that_are_left_out_on_purpose_are_not_silent(runs):
    _, old, pairs = runs
    new = gpucal.calibrate(pairs, exclude=DEAD)
    for result in gpucal.validate(pairs, old, exclude="400-415"), gpucal.compare(old, new):
        assert result.summary["findings"] == []


def test_channels_with_only_their_boards_constant_are_silent_once(runs):
    table, old, pairs = runs
    pairs = without(pairs, DEAD)
    new = gpucal.calibrate(pairs, map=table, levels=LEVELS)
    assert blamed(gpucal.compare(old, new)) == {"silent": [DEAD]}
    assert blamed(gpucal.validate(pairs, new)) == {}


def test_a_late_jump_that_the_constants_follow_is_no_fault():
    sample = random_graph(20, 16_000)
    run = np.arange(16_000) // 2000
    table = delayed(sample.table, [3], 2.0 * (run == 7)) | {"run": run}
    result = gpucal.calibrate(table, by="run")
    assert list(result.intervals) == [(0, 6), (7, 7)]
    assert blamed(gpucal.validate(table, result)) == {}
    assert blamed(gpucal.compare(result, gpucal.calibrate(table, where="run == 7"))) == {}


def test_failures_of_the_threshold_that_are_within_their_errors_are_listed(runs):
    _, old, pairs = runs
    new = gpucal.calibrate(delayed(pairs, [5], 1.0), errors=True)
    result = gpucal.compare(old, new, threshold=2.5 * np.median(old.errors) * 2**0.5)
    beyond = result.channels[np.abs(result.shifts) > result.summary["threshold"]].tolist()
    assert len(beyond) > 3
    assert sorted([5, *result.summary["within_errors"]]) == beyond
    assert blamed(result) == {"moved": [[5]]}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"levels": LEVELS}, "give that with --map"),
        ({"map": {"channel": [1], "slot": [1]}}, "with --levels"),
        ({"map": {"channel": [-1], "slot": [1]}, "levels": "slot"}, "none of the channels"),
    ],
)
def test_a_map_that_cannot_be_used_is_refused(keywords, message):
    result = gpucal.calibrate(random_graph().pairs)
    with pytest.raises(gpucal.GpucalError, match=message):
        gpucal.compare(result, result, **keywords)


@pytest.mark.parametrize("accidentals", [0, 0.2])
def test_validate_gives_the_same_on_every_back_end(backend, accidentals):
    first = random_graph(40, 6000)
    old, other = gpucal.calibrate(first.pairs), random_graph(40, 6000, seed=1, truth=first.truth)
    table = delayed((other.with_accidentals(accidentals) if accidentals else other).table, [7], 1.0)
    result, reference = (gpucal.validate(table, old, backend=name) for name in (backend, "numpy"))
    assert blamed(result) == {"moved": [[7]]}
    assert result.shifts == pytest.approx(reference.shifts, abs=5e-3)


def test_files_that_do_not_fit_in_memory_are_validated_on_a_share(runs, tmp_path, monkeypatch):
    _, old, pairs = runs
    np.savez(tmp_path / "pairs.npz", **delayed(pairs, BOARD, 2.5))
    monkeypatch.setattr("gpucal._base.memory._ALWAYS_FITS", 0)
    monkeypatch.setattr("gpucal._base.memory.available_memory", lambda: 2_000_000)
    result = gpucal.validate(tmp_path / "pairs.npz", old)
    assert blamed(result) == {"moved": [BOARD]}
    assert 10_000 < result.summary["pairs"] < 60_000
    assert any("do not fit in memory" in text for text in result.summary["warnings"])


def test_a_board_is_found_in_thin_data_with_accidentals():
    def run(pairs, number):
        made = {"board_spread": 1, "channel_spread": 0.25, "accidentals": 0.05, "run": number}
        return gpucal.simulate("sfgd", size=(80, 30, 80), pairs=pairs, **made)

    first, later = run(120_000, 0), run(15_000, 1).table
    old = gpucal.calibrate(
        first.table, map=first.map, levels="crate,slot", robust=True, errors=True
    )
    for hit in "12":
        later[f"t{hit}"] += 0.44 * (later[f"ch{hit}"] // 256 == 2)
    summary = gpucal.validate(later, old, map=first.map).summary
    assert [one["unit"] for one in summary["culprits"]] == ["slot 0/2"]
    assert summary["median_error"] < 0.5
