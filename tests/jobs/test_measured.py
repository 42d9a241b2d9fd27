"""Measured data against a direct solve and against the collaborations' own constants."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import centred, direct_solve, rms


@pytest.fixture(scope="module")
def arca(measured):
    return measured / "km3net-arca"


@pytest.fixture(scope="module")
def exact(arca):
    table = pq.read_table(arca / "pairs.parquet")
    return direct_solve({name: table[name].to_numpy() for name in table.column_names})


def distance(result, folder):
    theirs = gpucal.load(folder / "reference.csv").correction(result.channels)
    return rms(centred(result.offsets - theirs, result.groups))


def test_arca_on_every_back_end(arca, exact, backend):
    result = gpucal.calibrate(arca / "pairs.parquet", backend=backend)
    assert_allclose(result.offsets, exact, atol=1e-4, rtol=0)


def test_arca_from_the_command_line(arca, exact, cli, tmp_path):
    done = cli("calibrate", arca / "pairs.parquet", "-o", "a.root", "--backend", "numba", "--json")
    assert json.loads(done.stdout)["groups"] == 457
    assert "--robust" in done.stderr
    assert_allclose(gpucal.load(tmp_path / "a.root").offsets, exact, atol=1e-4, rtol=0)


def test_arca_robust(arca):
    result = gpucal.calibrate(arca / "pairs.parquet", robust=True)
    assert result.converged
    assert distance(result, arca) < 1.2


def test_arca_walk(arca):
    result = gpucal.calibrate(arca / "pairs.parquet", robust=True, walk="shared", backend="numba")
    laboratory = np.loadtxt(arca / "reference_walk.csv", delimiter=",", skiprows=1)[:, 1]
    charges = np.arange(10, 31)
    ours = result.walk(charges) - result.walk([25])
    assert_allclose(ours, laboratory[charges] - laboratory[25], atol=0.5)
    assert distance(result, arca) < 1.1


def test_hisparc(measured):
    folder = measured / "hisparc-501"
    assert any("--robust" in text for text in gpucal.calibrate(folder / "pairs.csv").warnings)
    result = gpucal.calibrate(folder / "pairs.csv", robust=True, reference={2: 0})
    assert distance(result, folder) < 2
    assert rms(result.offsets - gpucal.load(folder / "reference.csv").offsets) < 2
