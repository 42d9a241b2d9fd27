"""The program as a user meets it."""

import json
import os
import pty
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpucal
from tests.samples import random_graph, two_planes

PROGRAM = [sys.executable, "-m", "gpucal"]


@pytest.fixture
def sample(tmp_path):
    sample = random_graph()
    pd.DataFrame(sample.table).to_csv(tmp_path / "pairs.csv", index=False)
    return sample


def imported(cli, *arguments):
    log = cli(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    return set(re.findall(r"\| +(\w+)$", log, re.M))


def test_help_and_version_import_nothing_heavy(cli):
    heavy = {"numpy", "numba", "scipy", "pyarrow", "cupy", "plotly", "uproot"}
    assert imported(cli, "calibrate", "--help") & {*heavy, "typer"} == {"typer"}
    assert cli("--version").stdout == f"gpucal {gpucal.__version__}\n"


def test_a_small_file_pays_for_no_compiler(cli, sample):
    modules = imported(cli, "calibrate", "pairs.csv", "-o", "out.csv")
    assert modules & {"numba", "scipy", "pandas", "numpy"} == {"numpy"}


def test_summary_and_outputs(cli, sample, tmp_path):
    outputs = ["out.csv", "out.parquet", "out.root", "out.json"]
    done = cli("calibrate", "pairs.csv", *(f"-o{name}" for name in outputs), "--backend", "numpy")
    lines = dict(re.split(r"  +", line) for line in done.stdout.splitlines())
    assert lines["result"].startswith("converged after")
    assert lines["precision"].endswith("0.0001 ns asked")
    assert (lines["pairs"], lines["channels"]) == ("4,000", "40 in 1 group")
    assert re.fullmatch(r"0\.6\d+ ns before, 0\.21\d* ns after", lines["resolution"])
    assert done.stderr == ""
    assert (tmp_path / "out.csv").read_text().startswith("channel,offset,pairs,group,status\n")
    for name in outputs:
        assert_allclose(gpucal.load(tmp_path / name).offsets, sample.exact(), atol=1e-4)


def test_no_convergence_exits_3_and_keeps_the_earlier_file(cli, tmp_path):
    pd.DataFrame(two_planes().table).to_csv(tmp_path / "planes.csv")
    (tmp_path / "out.csv").write_text("earlier")
    done = cli("calibrate", "planes.csv", "-o", "out.csv", "--alpha", 1, "--json", status=3)
    assert json.loads(done.stdout)["converged"] is False
    assert "bipartite" in done.stderr
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_a_fixed_number_of_iterations_is_written_but_marked(cli, sample, tmp_path):
    done = cli("calibrate", "pairs.csv", "-o", "out.csv", "--alpha", 0.5, "--iterations", 2)
    assert "not converged" in done.stderr
    assert not gpucal.load(tmp_path / "out.csv").converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "pairs.csv"], "also an input"),
        (["-o", "out.csv", "--walk", "shared"], ".json"),
        (["-o", "out.json", "--walk", "shared"], "q1"),
        (["-o", "out.csv", "--reference", "7"], "CH=VALUE"),
        (["-o", "out.csv", "--alpha", "fast"], "--alpha"),
    ],
)
def test_bad_usage_exits_2(cli, sample, arguments, message):
    assert message in cli("calibrate", "pairs.csv", *arguments, status=2).stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_progress_shows_on_a_terminal_and_a_signal_ends_cleanly(sample, tmp_path, stop):
    (tmp_path / "out.csv").write_text("earlier")
    terminal, inner = pty.openpty()
    endless = ["calibrate", "pairs.csv", "-o", "out.csv", "--alpha=0.1", "--iterations=1000000000"]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen([*PROGRAM, *endless], cwd=tmp_path, stderr=inner, env=environment) as run:
        os.close(inner)
        while b"solving" not in shown:
            shown += os.read(terminal, 4096)
        run.send_signal(stop)
        while b"earlier outputs" not in shown:
            shown += os.read(terminal, 4096)
    os.close(terminal)
    assert run.returncode == 128 + stop
    assert b"Traceback" not in shown
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "pairs.csv"]  # noqa: PTH208
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_compare_can_fail_a_job(cli, tmp_path):
    (tmp_path / "old.csv").write_text("channel,offset\n1,0\n2,1\n3,2\n4,3\n")
    (tmp_path / "new.csv").write_text("channel,offset\n1,5\n2,6\n3,7\n4,10\n")
    assert (
        "channel 4 moved by +2.00" in cli("compare", "old.csv", "new.csv", "--threshold", 3).stdout
    )
    assert "FAILED" in cli("compare", "old.csv", "new.csv", "--threshold", 1, status=1).stdout


def test_gain_then_apply(cli, tmp_path):
    (tmp_path / "pairs.csv").write_text("ch1,ch2,q1,q2\n1,2,40,10\n1,2,80,20\n")
    (tmp_path / "hits.csv").write_text("channel,time,charge\n1,0,40\n2,0,10\n")
    cli("gain", "pairs.csv", "-o", "gains.csv")
    cli("apply", "hits.csv", "-c", "gains.csv", "-o", "out.csv")
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["charge_corrected"], [20, 20])


def test_doctor_checks_each_usable_back_end(cli):
    checks = json.loads(cli("doctor", "--json").stdout)["backends"]
    assert checks["numba"]["agrees"]
    assert checks["cupy"].get("agrees") or re.search("CuPy|driver", checks["cupy"]["reason"])
