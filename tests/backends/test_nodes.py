"""Living with other users of a node: its quotas, its libraries, and its GPUs."""

import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucal
from gpucal._base import cgroups, threads
from tests.backends.cuda.test_device_arrays import on_gpu, table_of
from tests.conftest import require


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


def test_pairs_on_a_full_gpu_are_packed_on_the_host(emulate):
    cupy, table = emulate(), table_of(3000)
    arrays = on_gpu(cupy, table)
    cupy.empty = cupy.zeros = out_of_memory
    pairs = gpucal.Pairs(**arrays)
    assert_allclose(pairs.delta, table["t1"] - table["t2"] - table["s12"], atol=1e-9)
    assert "too little GPU memory" in pairs.warnings[0]


def printed_by(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_nvrtc_of_cuda_12_is_loaded_before_cupy_can_choose(write):
    require([*metadata.distributions(name="cupy-cuda12x")], 'needs pip install ".[cuda12]"')
    write("print(open('/proc/self/maps').read())", "cupy.py")
    script = "from gpucal._machines.devices import import_cupy; import_cupy()"
    assert "libnvrtc.so.12" in printed_by(write(script, "run.py"))


USERS_SCRIPT = """
import os
SEEN = os.environ.get("CUDA_VISIBLE_DEVICES")

if __name__ == "__main__":
    from distributed import Client
    from gpucal._backends.cluster import local

    local.visible_gpus = lambda: ["4", "6"]
    with local.local_cluster(2) as cluster, Client(cluster, security=cluster.security) as client:
        seen = client.run(lambda: __import__("sys").modules["__mp_main__"].SEEN)
    print(sorted(seen.values()), os.environ.get("CUDA_VISIBLE_DEVICES") == SEEN)
"""


def test_a_worker_has_its_gpu_when_it_imports_the_users_script(write):
    assert printed_by(write(USERS_SCRIPT, "run.py")) == "['4', '6'] True\n"
