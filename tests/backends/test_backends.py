import os
import sys

import numpy as np
import pytest

import gpucal
from gpucal._backends.cluster.connect import worker_environments
from gpucal._backends.gpu.device import visible_gpus
from gpucal._base import threads as _threads
from tests.backends.cuda.standin import DEVICE_NAME
from tests.backends.primitives import check_against_numpy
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


def test_auto_takes_a_working_gpu(emulate):
    emulate()
    summary = gpucal.calibrate(random_graph().pairs).summary
    assert (summary["backend"], summary["device"]) == ("cupy", DEVICE_NAME)


def test_auto_takes_the_cpu_path_for_the_size(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    small, large = (gpucal.calibrate(random_graph(count=n).pairs) for n in (10_000, 1_000_000))
    assert (small.summary["backend"], large.summary["backend"]) == ("numpy", "numba")
    assert small.warnings == large.warnings == ()


def fail(message):
    def call(*arguments):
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


def test_workers_get_a_gpu_each(emulate, monkeypatch):
    emulate().cuda.runtime.getDeviceCount = lambda: 2
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    environments = worker_environments(3, visible_gpus())
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments] == ["4", "6", "4"]
