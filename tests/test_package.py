"""The public interface, and the package as it is installed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq

import gpucal
from tests.conftest import MEASURED, require
from tests.samples import direct_solve

ROOT = Path(__file__).parents[1]


def test_public_names_are_pinned():
    assert sorted(gpucal.__all__) == [
        "Calibration", "GpucalError", "Pairs", "apply", "build_pairs", "calibrate", "compare",
        "export", "gain", "inspect", "join", "load", "read_pairs", "simulate", "validate",
    ]  # fmt: skip
    assert all(getattr(gpucal, name).__name__ == name for name in gpucal.__all__)


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, route, **environment):
    """Install a copy of the sources, and return a function that runs it outside the checkout."""
    source, target = folder / "source", folder / "installed"
    for name in "gpucal", "kernels":
        ignore = shutil.ignore_patterns("__pycache__", "*.so")
        shutil.copytree(ROOT / name, source / name, ignore=ignore)
    for name in "pyproject.toml", "setup.py", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    pip, building = [sys.executable, "-m", "pip"], {"env": os.environ | environment}
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", folder, source, **building)
        (package,) = folder.glob("gpucal-*-py3-none-*_*.whl")
    else:
        require(shutil.which("git"), "needs git")
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]:
            run("git", *identity, *step, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--no-compile", "--target", target, package, **building)
    elsewhere = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(target)}}
    return lambda *arguments: run(sys.executable, *arguments, **elsewhere)


def compiled_by(script):
    script.chmod(0o755)
    return dict.fromkeys(("CC", "CXX"), str(script))


def test_installed_copy_runs_outside_the_checkout(tmp_path, write):
    require(compiler := shutil.which("g++") or shutil.which("clang++"), "needs a C++ compiler")
    # Every other test uses an optimised build, which takes a minute.
    quick = write(f'#!/bin/sh\nexec {compiler} "$@" -O0\n', "quick-c++")
    python, target = install(tmp_path, "wheel", **compiled_by(quick)), tmp_path / "installed"

    def files(folder, pattern):
        return {path.relative_to(folder) for path in folder.rglob(pattern)}

    assert files(target / "gpucal", "*.py") - {Path("kernels/__init__.py")} == files(
        ROOT / "gpucal", "*.py"
    )
    script = (
        "import gpucal._machines.cuda as c; print(c.kernels_folder(), c.kernel_source('passes.cu'))"
    )
    printed = python("-c", script)
    assert printed.startswith(str(target))
    assert (ROOT / "kernels/common.h").read_text() in printed
    demo = json.loads(python(target / "bin/gpucal", "demo", "--json"))
    assert demo["backend"] == "cpu"
    assert demo["rms_from_truth"] < 0.06
    assert (tmp_path / "gpucal-demo.html").exists()

    if (arca := MEASURED / "km3net-arca/pairs.parquet").exists():
        python(target / "bin/gpucal", "calibrate", arca, "-o", "arca.csv", "--backend", "cpu")
        found = gpucal.load(tmp_path / "arca.csv").offsets
        table = pq.read_table(arca)
        exact = direct_solve({name: table[name].to_numpy() for name in table.column_names})
        assert abs(found - exact).max() < 1e-3


def test_install_without_a_compiler(tmp_path):
    python = install(tmp_path, "git", CC="/no/such/cc", CXX="/no/such/c++")
    program = tmp_path / "installed/bin/gpucal"
    demo = json.loads(python(program, "demo", "--json"))
    assert demo["backend"] == "numpy"
    assert demo["rms_from_truth"] < 0.06
    checks = json.loads(python(program, "doctor", "--json"))["backends"]
    assert "(there is no /no/such/c++): install a C++ compiler" in checks["cpu"]["reason"]


def test_what_a_failing_compiler_said_is_kept_for_the_user(tmp_path, write):
    compiler = write("#!/bin/sh\necho 'cpu.cpp:1: error: too old' >&2\nexit 1\n", "old-c++")
    python = install(tmp_path, "wheel", **compiled_by(compiler))
    script = "from gpucal._machines.cpu import why_no_library; print(why_no_library())"
    assert "old-c++: cpu.cpp:1: error: too old" in python("-c", script)


def test_the_images_launcher_ignores_the_hosts_packages(tmp_path, write):
    write('raise ImportError("a package of the host")', "typer.py")
    script = (ROOT / "docker/gpucal").read_text().replace("/opt/gpucal/bin/python", sys.executable)
    host = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert gpucal.__version__ in run("sh", write(script, "launcher"), "--version", env=host)
