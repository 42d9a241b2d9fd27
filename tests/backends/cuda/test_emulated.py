"""Second layer of proof: the real kernels on the CPU, under the real back end.

The sanitizers watch the threads of the CPU library too.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucal
from gpucal._machines.cuda import Cuda, kernel_files
from tests.backends.primitives import check_against_numpy
from tests.conftest import require
from tests.samples import random_graph


def sanitized(sanitizer, *arguments):
    require(shutil.which("g++") and shutil.which("setarch"), "needs g++ and setarch on Linux")
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in (f"lib{sanitizer[0]}san.so", "libstdc++.so")
    ]
    require(Path(libraries[0]).is_absolute(), f"g++ has no {sanitizer} sanitizer")
    # ThreadSanitizer cannot place its shadow memory under wide address randomisation.
    fixed_addresses = ["setarch", os.uname().machine, "-R"]
    if subprocess.run([*fixed_addresses, "true"], capture_output=True).returncode:
        fixed_addresses = []
    settings = [
        f"LD_PRELOAD={' '.join(libraries)}",
        *("ASAN_OPTIONS=detect_leaks=0", "TSAN_OPTIONS=halt_on_error=1"),
        "OPENBLAS_NUM_THREADS=1",
    ]
    program = [sys.executable, "-m", "tests.backends.cuda.exercise", sanitizer, *arguments]
    return subprocess.run(
        [*fixed_addresses, "env", *settings, *program],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=400,
    )


@pytest.mark.parametrize("name", ["cpu", "cupy"])
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_loop_is_clean_under(sanitizer, name):
    done = sanitized(sanitizer, name)
    assert done.returncode == 0, done.stderr[-4000:]
    assert kernel_files().keys() == set(done.stdout.split())


@pytest.mark.parametrize(
    ("sanitizer", "name", "old", "new", "report"),
    [
        ("address", "cupy", "n < end; n +=", "n <= end; n +=", "heap-buffer-overflow"),
        ("thread", "cupy", "atomicAdd(sum, value);\n    }", "*sum += value; }", "data race"),
        ("address", "cpu", "MOST + AHEAD > rows", "MOST > rows", "heap-buffer-overflow"),
        ("thread", "cpu", "table.cells + number * table.size", "table.cells", "data race"),
    ],
    ids=["overrun on a GPU", "plain add", "overrun on a CPU", "shared copy"],
)
def test_sanitizers_catch_a_planted(sanitizer, name, old, new, report):
    done = sanitized(sanitizer, name, old, new)
    assert done.returncode != 0
    assert report in done.stderr


def test_comparison_catches_planted_arithmetic(emulate):
    emulate(flags=("-O0",), edit=lambda code: code.replace("-= s.centres[s.group[n]]", "-= 0"))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_against_numpy("cupy")


def test_stand_in_refuses_a_struct_that_differs_from_the_cpp(emulate):
    emulate(
        edit=lambda code: code.replace("    i64 size;\n    int copies;", "int copies; i64 size;")
    )
    with pytest.raises(gpucal.GpucalError, match=r"static assertion failed"):
        Cuda()


@pytest.mark.parametrize("fault", ["host memory", "wrong type", "other struct"])
def test_stand_in_refuses_what_cupy_would_misread(emulate, fault):
    emulate()
    gpu, host = Cuda(), np.zeros(4, np.int64)
    arguments = gpu.record("Thin", count=4, stride=1, rows=gpu.empty(4, np.int64))
    gpu.launcher("Thin", 4, arguments)()
    floats = gpu.empty(4)
    places = {"host memory": host.ctypes.data, "wrong type": gpu.address(floats)}
    arguments.struct.rows = places.get(fault, arguments.struct.rows)
    with pytest.raises((gpucal.GpucalError, TypeError), match="Thin"):
        gpu.launcher("Rank" if fault == "other struct" else "Thin", 4, arguments)()


@pytest.mark.parametrize("alpha", [0.5, "auto"])
def test_an_iteration_moves_at_most_its_scalars(emulate, alpha):
    pairs = random_graph(channels=200, count=600).pairs

    def counts(iterations):
        cupy = emulate()
        gpucal.calibrate(pairs, backend="cupy", alpha=alpha, tol=1e-9, max_iterations=iterations)
        return cupy.counts

    extra = {key: n for key, n in (counts(4) - counts(3)).items() if "atomics" not in key}
    assert extra.pop("downloads", 0) <= 1
    assert extra.pop("bytes_down", 0) < 2000
    kernels = dict.fromkeys(["Aim", "Product", "Close", "Advance", "Measure"], 1)
    assert extra == kernels | {"launches": 5}


def test_pairs_are_uploaded_once(emulate):
    cupy, pairs = emulate(), random_graph(channels=10, count=500_000).pairs
    gpucal.calibrate(pairs, backend="cupy")
    assert 12 * len(pairs) <= cupy.counts["bytes_up"] < 12.2 * len(pairs)
