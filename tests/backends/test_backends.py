import os
import sys

import numpy as np
import pytest

import gpucal
from gpucal._backends import select
from gpucal._backends.compiled.backend import CompiledBackend
from gpucal._backends.select import create_backend
from gpucal._base import threads as _threads
from gpucal._machines.cpu import Cpu
from tests.backends.cuda.standin import DEVICE_NAME
from tests.backends.hit_primitives import check_hits_against_numpy
from tests.backends.primitives import assert_same, check_against_numpy, some_pairs
from tests.samples import random_graph


@pytest.mark.parametrize(
    ("channels", "count", "weighted"),
    [(150, 5003, True), (8, 210_001, False), (70_000, 210_001, True)],
    ids=["small", "contended", "32-bit"],
)
def test_primitives_match_numpy(backend, channels, count, weighted):
    if backend == "numpy":
        pytest.skip("NumPy is the reference")
    check_against_numpy(backend, channels, count, weighted)


@pytest.mark.parametrize("slopes", range(4))
def test_primitives_over_events_match_numpy(backend, slopes):
    if backend == "numpy":
        pytest.skip("NumPy is the reference")
    check_hits_against_numpy(backend, slopes)


def test_threads_share_events_of_many_channels():
    check_hits_against_numpy("cpu", 0, channels=80_000, events=1000, largest=1500)


@pytest.mark.parametrize("level", [0, 1])
def test_narrower_vector_instructions_match_numpy(level):
    cpu, pairs = Cpu(), some_pairs(150, 5003, weighted=True)
    cpu.vector_level = min(level, cpu.vector_level)
    assert_same(CompiledBackend(cpu, pairs), create_backend("numpy", pairs))


def test_events_out_of_order_match_numpy(backend):
    pairs = some_pairs(40, 20_000, weighted=True)
    pairs = pairs.select(np.random.default_rng(0).permutation(len(pairs)))
    backends = [create_backend(name, pairs) for name in (backend, "numpy")]
    most = int(np.median(backends[1].hits()))
    found, expected = (
        [one.hits(most), np.asarray(one.scatter(np.zeros(40))), one.hits()] for one in backends
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_gpu_takes_the_steps_of_the_cpu(emulate):
    emulate()
    pairs = random_graph(channels=1500, count=150_000).pairs
    gpu, cpu, numpy = (gpucal.calibrate(pairs, backend=name) for name in ("cupy", "cpu", "numpy"))
    assert gpu.summary["iterations"] == cpu.summary["iterations"] < numpy.summary["iterations"]


@pytest.fixture
def _any_job_is_large(monkeypatch):
    monkeypatch.setattr(select, "_WORTH_A_GPU", 0)


@pytest.mark.usefixtures("_any_job_is_large")
def test_auto_takes_a_working_gpu(emulate):
    emulate()
    summary = gpucal.calibrate(random_graph().pairs).summary
    assert (summary["backend"], summary["device"]) == ("cupy", DEVICE_NAME)


def test_auto_leaves_a_small_job_on_the_cpu(emulate):
    cupy = emulate()
    result = gpucal.calibrate(random_graph(count=10_000).pairs)
    assert (result.summary["backend"], result.warnings, cupy.counts) == ("cpu", (), {})


def test_a_summary_gives_the_name_that_was_asked_for():
    for name in "numba", "cpu":
        assert gpucal.calibrate(random_graph().pairs, backend=name).summary["backend"] == name


def test_without_the_library_only_a_large_run_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr("gpucal._machines.cpu._library", lambda: "there is no compiler")
    small, large = (gpucal.calibrate(random_graph(count=n).pairs) for n in (10_000, 1_000_000))
    assert small.summary["backend"] == large.summary["backend"] == "numpy"
    assert small.warnings == ()
    assert "there is no compiler" in large.warnings[0]
    with pytest.raises(gpucal.GpucalError, match="no compiler"):
        gpucal.calibrate(random_graph().pairs, backend="cpu")


@pytest.mark.usefixtures("_any_job_is_large")
def test_a_cuda_error_in_mid_fit(emulate):
    emulate()
    sample = random_graph()

    def break_device(stage, done, total):
        if stage == "solving":
            sys.modules["cupy"].cuda.Device = fail("cudaErrorIllegalAddress")

    with pytest.raises(gpucal.GpucalError, match=r"IllegalAddress.*nvidia-smi"):
        gpucal.calibrate(sample.pairs, backend="cupy", progress=break_device)
    emulate()
    result = gpucal.calibrate(sample.pairs, progress=break_device)
    assert "IllegalAddress" in result.warnings[0]
    np.testing.assert_allclose(result.offsets, sample.exact(), atol=1e-4)


def fail(message):
    def call(*arguments, **keywords):
        raise RuntimeError(message)

    return call


@pytest.mark.parametrize(
    ("name", "replacement", "message"),
    [
        ("driverGetVersion", lambda: 0, "no NVIDIA driver.*--gpus all"),
        ("getDevice", fail("cudaErrorNoDevice: none"), "CUDA_VISIBLE_DEVICES"),
        ("getDevice", fail("cudaErrorInsufficientDriver"), "InsufficientDriver.*nvidia-smi"),
    ],
)
def test_explicit_gpu_never_falls_back(emulate, name, replacement, message):
    setattr(emulate().cuda.runtime, name, replacement)
    with pytest.raises(gpucal.GpucalError, match=message):
        gpucal.calibrate(random_graph().pairs, backend="cupy")


def test_missing_cupy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(gpucal.GpucalError, match=r"CuPy is not installed.*cuda12"):
        gpucal.calibrate(random_graph().pairs, backend="cupy")


@pytest.mark.usefixtures("_any_job_is_large")
def test_pairs_too_large_for_the_gpu(emulate):
    emulate(memory=1_000_000)
    sample = random_graph(count=200_000)
    with pytest.raises(gpucal.GpucalError, match=r"too little GPU memory.*--workers"):
        gpucal.calibrate(sample.pairs, backend="cupy")
    result = gpucal.calibrate(sample.pairs)
    assert result.summary["backend"] != "cupy"
    assert "too little GPU memory" in result.warnings[0]
    np.testing.assert_allclose(result.offsets, sample.exact(), atol=1e-4)


@pytest.mark.parametrize("variable", _threads._LIMIT_VARIABLES)
def test_thread_limits_are_respected(monkeypatch, variable):
    monkeypatch.setenv(variable, "1")
    result = gpucal.calibrate(random_graph(count=300_000).pairs, backend="numba")
    assert result.summary["device"] == "CPU, 1 thread"


def test_affinity_is_respected(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {3}, raising=False)
    assert _threads.thread_count() == 1
