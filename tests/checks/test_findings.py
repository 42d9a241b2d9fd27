"""Findings as a contract: each is in the manual, and --strict fails on any."""

import ast
from pathlib import Path

import numpy as np
import pytest

import gpucal
from gpucal._checks.culprits.culprit import _REMEDIES
from gpucal._checks.statuses import _CLOSER, _NOTED
from tests.manual import DOCS
from tests.situations.catalogue import simulate


def codes_in_the_source():
    for path in Path(gpucal.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            match node:
                case ast.Call(ast.Name("Finding" | "entry"), [ast.Constant(code), *_]):
                    yield code


def rows_of(page, heading):
    """The names in the first column of a section's table."""
    section = (DOCS / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return {line.split("`")[1] for line in section.splitlines() if line.startswith("| `")}


def test_the_manual_has_every_code_and_no_other():
    described = rows_of("findings.md", "Findings") | rows_of("checking.md", "Culprits")
    assert described == {*codes_in_the_source(), *_REMEDIES}


def test_the_manual_has_every_status():
    assert rows_of("findings.md", "Statuses") == {"ok", *_CLOSER, *_NOTED}


@pytest.fixture
def folder(tmp_path):
    """With ``clean.npz``, and ``faulty.npz`` in which a board's times and gains drift."""
    for name, situation in ("clean", "clean"), ("faulty", "drift"):
        run = simulate(situation, "planes")
        charges = run.random.lognormal(3, 0.1, run.channel.shape)
        if run.culprits is not None:
            ends = np.array([run.table["ch1"], run.table["ch2"]])
            charges *= 1 + run.progress * run.culprits[ends]
        np.savez(tmp_path / name, **run.table, q1=charges[0], q2=charges[1])
    return tmp_path


@pytest.mark.parametrize("command", ["calibrate", "gain"])
def test_strict_writes_no_constants(cli, folder, command):
    cli(command, "clean.npz", "-o", "kept.json", "--strict")
    earlier = (folder / "kept.json").read_bytes()
    failed = cli(command, "faulty.npz", "-o", "kept.json", "--strict", status=1)
    assert "offsets_change" in failed.stderr
    assert (folder / "kept.json").read_bytes() == earlier
    assert "suspect" in getattr(gpucal, command)(folder / "faulty.npz").status


def test_strict_validation(cli, folder):
    constants = gpucal.calibrate(folder / "clean.npz")
    constants.save(folder / "good.json")
    assert gpucal.validate(folder / "clean.npz", constants, strict=True).summary["findings"] == []
    assert gpucal.validate(folder / "faulty.npz", constants).summary["findings"]
    cli("validate", "faulty.npz", "-c", "good.json", "--strict", status=1)


def test_the_error_of_strict_carries_the_result():
    with pytest.raises(gpucal.GpucalError, match="s12_scale") as caught:
        simulate("s12_flipped", "planes").calibrate(strict=True)
    assert set(caught.value.result.status) == {"suspect"}
