"""Living with other users of a node: its quotas, and its GPU's memory and streams."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from gpucal._base import cgroups, threads
from tests.backends.cuda.test_device_arrays import on_gpu, table_of


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}),
        (
            "4:cpu,cpuacct:/job/step",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/step/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/job/step/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_quota_of_a_parent_group(membership, files, write, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        write(text, name)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", write(membership, "membership"))
    assert threads._quota.__wrapped__() == 3


def test_a_fit_leaves_the_callers_stream_and_frees_its_memory(emulate):
    cupy = emulate()
    callers = cupy._new_stream()
    callers.use()
    gpucal.calibrate(table_of(20_000), backend="cupy")
    assert cupy.cuda.get_current_stream() is callers
    assert cupy._held_when_freed < 20_000


def out_of_memory(*arguments, **keywords):
    raise MemoryError("std::bad_alloc: out_of_memory: RMM failure")


@pytest.mark.parametrize("backend", ["cpu", "auto"])
def test_arrays_on_a_full_gpu_are_fitted_on_the_cpu(emulate, backend):
    cupy, table = emulate(), table_of(3000)
    arrays = on_gpu(cupy, table)
    cupy.empty = cupy.zeros = out_of_memory
    result = gpucal.calibrate(arrays, backend=backend)
    assert_allclose(result.offsets, gpucal.calibrate(table, backend="numpy").offsets, atol=1e-4)
    said = np.char.find(list(result.warnings) or [""], "too little GPU memory") >= 0
    assert said.any() == (backend == "auto")
