"""Second layer of proof: the real kernels on the CPU, under the real back end."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucal
from gpucal._backends.gpu.device import CudaDevice, kernel_source
from tests.backends.cuda import standin
from tests.backends.primitives import check_against_numpy
from tests.conftest import require
from tests.samples import random_graph


def sanitized(sanitizer, *fault):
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
    program = [sys.executable, "-m", "tests.backends.cuda.exercise", sanitizer, *fault]
    return subprocess.run(
        [*fixed_addresses, "env", *settings, *program],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        timeout=400,
    )


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_kernel_is_clean_under(sanitizer):
    done = sanitized(sanitizer)
    assert done.returncode == 0, done.stderr[-4000:]
    assert standin.signatures(kernel_source("uint16")).keys() <= set(done.stdout.split())


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "report"),
    [
        ("address", "FOR_EACH(n, pairs)", "FOR_EACH(n, pairs + 1)", "heap-buffer-overflow"),
        ("thread", "atomicAdd(total, value)", "*total += value", "data race"),
        ("thread", "__syncthreads();", "", "data race"),
    ],
    ids=["overrun", "plain add", "missing barrier"],
)
def test_sanitizers_catch_a_planted(sanitizer, old, new, report):
    done = sanitized(sanitizer, old, new)
    assert done.returncode != 0
    assert report in done.stderr


def test_comparison_catches_planted_arithmetic(emulate):
    emulate(edit=lambda code: code.replace(" - centres[group[n]]", ""))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_against_numpy("cupy")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda arguments: arguments[:-1],
        lambda arguments: [arguments[0], 2, *arguments[2:]],
        lambda arguments: [arguments[0], np.int64(2), *arguments[2:]],
        lambda arguments: [np.ones(2), *arguments[1:]],
    ],
    ids=["too few", "Python int", "wrong width", "host array"],
)
def test_stand_in_refuses_what_cupy_would_misread(emulate, spoil):
    emulate()
    gpu = CudaDevice()
    arguments = [gpu.zeros(2), np.int32(2), np.int64(1), gpu.zeros(1), np.int64(0)]
    gpu.launch("collect", 1, *arguments)
    with pytest.raises(TypeError, match="collect"):
        gpu.launch("collect", 1, *spoil(arguments))


@pytest.mark.parametrize("alpha", [0.5, "auto"])
def test_an_iteration_moves_only_five_scalars(emulate, alpha):
    pairs = random_graph(channels=200, count=600).pairs

    def counts(iterations):
        cupy = emulate()
        gpucal.calibrate(pairs, backend="cupy", alpha=alpha, tol=1e-9, max_iterations=iterations)
        return cupy.counts

    few, more = counts(3), counts(4)
    extra = {key: n for key, n in (more - few).items() if "atomics" not in key}
    kernels = dict.fromkeys(["aim", "laplacian", "close_product", "advance"], 1)
    assert extra == kernels | {"launches": 4, "downloads": 1, "bytes_down": 40}


def test_pairs_are_uploaded_once(emulate):
    cupy, pairs = emulate(), random_graph(channels=10, count=200_000).pairs
    gpucal.calibrate(pairs, backend="cupy")
    assert 12 * len(pairs) <= cupy.counts["bytes_up"] < 12.1 * len(pairs)
