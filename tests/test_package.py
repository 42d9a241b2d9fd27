"""The public interface, and the package as it is installed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpucal
from tests.conftest import require

ROOT = Path(__file__).parents[1]


def test_public_names_are_pinned():
    assert sorted(gpucal.__all__) == [
        "Calibration", "GpucalError", "Pairs", "apply", "build_pairs", "calibrate", "compare",
        "gain", "inspect", "load", "read_pairs", "simulate", "validate",
    ]  # fmt: skip
    assert all(getattr(gpucal, name).__name__ == name for name in gpucal.__all__)


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_copy_runs_outside_the_checkout(tmp_path, route):
    source, target = tmp_path / "source", tmp_path / "installed"
    for name in "gpucal", "kernels":
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    pip, offline = (
        [sys.executable, "-m", "pip"],
        ["--no-deps", "--no-index", "--no-build-isolation"],
    )
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        require(shutil.which("git"), "needs git")
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]:
            run("git", *identity, *step, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", target, package)

    def files(folder, pattern):
        return {path.relative_to(folder) for path in folder.rglob(pattern)}

    assert files(target / "gpucal", "*.py") - {Path("kernels/__init__.py")} == files(
        ROOT / "gpucal", "*.py"
    )
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    script = "import gpucal._backends.gpu.device as c; print(c.__file__, c.kernel_source('uint16'))"
    printed = run(sys.executable, "-c", script, **elsewhere)
    assert printed.startswith(str(target))
    assert (ROOT / "kernels/pairs.cu").read_text() in printed
    demo = json.loads(run(sys.executable, target / "bin/gpucal", "demo", "--json", **elsewhere))
    assert demo["rms_from_truth"] < 0.06
    assert (tmp_path / "gpucal-demo.html").exists()
