"""Simulated crates, boards and runs, against what the pairs themselves show."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import gpucal
from gpucal._reading.tables import read_table, write_table


def residuals(table, truth):
    at = table.get("run")
    shift = truth.correction(table["ch1"], at=at) - truth.correction(table["ch2"], at=at)
    return table["t1"] - table["t2"] - table["s12"] - shift


def test_each_level_has_its_spread():
    made = gpucal.simulate(
        "sfgd", size=(192, 56, 182), pairs=3, crate_spread=9, board_spread=1.17, channel_spread=0.25
    )
    assert made.map["channel"].tolist() == made.truth.channels.tolist()
    offsets = made.truth.offsets[: 13 * 16 * 256].reshape(13, 16, 256)
    assert (made.map["slot"][: offsets.size].reshape(offsets.shape) == np.c_[:16]).all()
    assert offsets.std(axis=2).mean() == pytest.approx(0.25, rel=0.02)
    assert offsets.mean(axis=2).std(axis=1, ddof=1).mean() == pytest.approx(1.17, rel=0.15)
    assert offsets.mean(axis=(1, 2)).std() == pytest.approx(9, rel=0.5)


def test_boards_jump_and_drift_as_the_truth_says():
    common = {"pairs": 2000, "smearing": 0, "run": 7, "dead": 0.1}
    made = gpucal.simulate("sfgd", runs=6, jumps=4, drift=0.5, **common)
    assert np.bincount(made.table["run"])[7:].tolist() == [2000] * 6
    assert (np.diff(made.table["event"])[np.diff(made.table["run"]) > 0] > 0).all()
    np.testing.assert_allclose(residuals(made.table, made.truth), 0, atol=1e-9)
    assert made.pairs.columns["by"].tolist() == made.table["run"].tolist()
    assert made.truth.stretches.pairs.sum() == made.truth.pairs[np.isnan(made.truth.offsets)].sum()

    steps = np.diff([made.truth.at(run).offsets for run in range(7, 13)], axis=0).round(9)
    board = (made.map["crate"] * 100 + made.map["slot"])[made.truth.channels]
    sizes = [np.unique(step[board == each]).item() for step in steps for each in np.unique(board)]
    assert sorted(abs(size) for size in sizes if size) == [0.1] * 5 + [1.25] * 4
    alone = gpucal.simulate("sfgd", **common)
    assert alone.table["t1"].tolist() == made.table["t1"][:2000].tolist()


@pytest.mark.parametrize("hits", [False, True])
def test_a_real_map_gives_its_ids_and_boards(tmp_path, hits):
    x, y, z = np.indices((5, 4, 4)).reshape(3, -1)
    fibre = (x == 4).astype(int) + (y == 3) + (z == 3) == 1
    x, y, z = np.where(x == 4, 255, x)[fibre], np.where(y == 3, 63, y)[fibre], z[fibre]
    ids = 1000 - 7 * np.arange(len(x))
    table = {"channel": ids, "x": x, "y": y, "z": z, "crate": ids % 2, "slot": ids % 3}
    write_table(path := tmp_path / "map.csv", table)
    made = gpucal.simulate("sfgd", map=path, board_spread=2, smearing=0, hits=hits)
    assert made.detector["cubes"] == [4, 3, 3]
    assert made.truth.channels.tolist() == sorted(ids)
    assert len({*zip(made.truth.channels % 6, made.truth.offsets, strict=True)}) == 6
    assert (made.map["slot"] == made.map["channel"] % 3).all()
    assert gpucal.calibrate(made.pairs).offsets == pytest.approx(made.truth.offsets, abs=0.05)
    write_table(path, {name: column[1:] for name, column in table.items()})
    with pytest.raises(gpucal.GpucalError, match=r"lists 32 channels.*33 fibres"):
        gpucal.simulate("sfgd", map=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jumps": 1}, "at least two runs"),
        ({"runs": 2, "jumps": 99}, "99 jumps do not fit"),
        ({"runs": 0}, "runs must be from 1"),
        ({"board_spread": 1, "offsets": "boards"}, "or the spreads"),
        ({"board_spread": -1}, "board_spread must be from 0"),
        ({"map": "map.csv"}, "map does not apply"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(gpucal.GpucalError, match=message):
        gpucal.simulate("bars", **options)


def test_the_run_goes_from_simulated_hits_to_their_pairs(cli, tmp_path):
    flags = "--hits --events 200 --runs 3 --jumps 9 --jump-size 5 --smearing 0 --board-spread 1"
    cli("simulate", "bars", *flags.split(), "-o", "h.parquet")
    cli("pairs", "h.parquet", "--detector", "h-detector.toml", "--by", "run", "-o", "p.parquet")
    pairs = {k: np.array(v) for k, v in pq.read_table(tmp_path / "p.parquet").to_pydict().items()}
    assert set(pairs["run"]) == {0, 1, 2}
    assert np.abs(residuals(pairs, gpucal.load(tmp_path / "h-truth.csv"))).max() < 0.2
    assert len(read_table(tmp_path / "h-map.csv", ["channel", "crate", "slot"])["slot"]) == 320
