"""Finding GPUs and sharing them out, against stand-ins for CuPy, the driver and nvidia-smi."""

import os
import sys

import numpy as np
import pytest

import gpucal
from gpucal._backends import select
from gpucal._backends.cluster.local import worker_environments
from gpucal._base.errors import BackendError
from gpucal._cli.doctor import doctor
from gpucal._machines import devices
from gpucal._machines.cuda import Cuda
from tests.backends.cuda import standin
from tests.backends.test_backends import fail
from tests.samples import random_graph

LISTING = """\
GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa)
  MIG 3g.20gb     Device  0: (UUID: MIG-a0)
  MIG 3g.20gb     Device  1: (UUID: MIG-a1)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-bb)
"""


@pytest.mark.parametrize(
    ("visible", "count", "listing", "expected"),
    [
        ("4,6", 2, "", ["4", "6", "4"]),
        ("4,99,6", 1, "", ["4", "4", "4"]),
        (None, 2, "GPU 0: T4 (UUID: GPU-aa)\nGPU 1: T4 (UUID: GPU-bb)", ["0", "1", "0"]),
        ("MIG-a0,MIG-a1", 1, "", ["MIG-a0", "MIG-a1", "MIG-a0"]),
        (None, 1, LISTING, ["MIG-a0", "MIG-a1", "GPU-bb"]),
    ],
)
def test_workers_get_a_gpu_each(emulate, monkeypatch, write, visible, count, listing, expected):
    emulate().cuda.runtime.getDeviceCount = lambda: count
    program = write(f"#!/bin/sh\ncat <<END\n{listing}\nEND\n", "nvidia-smi")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(program.parent), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    if visible is None:
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    environments = worker_environments(3, devices.visible_gpus())
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments] == expected


def test_the_parent_of_the_workers_opens_no_gpu(emulate, monkeypatch):
    cupy = emulate()
    cupy.cuda.runtime.getDevice = cupy.cuda.Device = fail("the parent opened a GPU")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")  # so that a real worker finds none
    with pytest.raises(devices.NoGpuError):
        gpucal.calibrate(random_graph().pairs, backend="cupy", workers=1)
    assert not cupy.counts


def test_a_gpu_that_another_process_holds(emulate):
    emulate().cuda.runtime.getDevice = fail("cudaErrorDevicesUnavailable: busy or unavailable")
    with pytest.raises(gpucal.GpucalError, match=r"exclusive-process.*--workers"):
        Cuda()


def test_an_upload_makes_no_copy_on_the_host(emulate, monkeypatch):
    cupy, pairs, sent = emulate(), random_graph().pairs, []
    cupy.asarray = fail("cupy.asarray stages through pinned memory")
    upload = standin.ndarray.set
    monkeypatch.setattr(
        standin.ndarray, "set", lambda self, arr: sent.append(arr) or upload(self, arr)
    )
    gpucal.calibrate(pairs, backend="cupy")
    for column in pairs.first, pairs.second, pairs.delta:
        assert sum(np.shares_memory(column, array) for array in sent) == 1


@pytest.mark.parametrize("fault", ["no CuPy", "no kernel"])
def test_a_gpu_that_is_present_but_unusable(emulate, monkeypatch, capsys, fault):
    monkeypatch.setattr("gpucal._jobs.doctor._FITS", ({}, {"errors": True}))
    monkeypatch.setattr(select, "_WORTH_A_GPU", 0)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(devices, "_driver_has_gpu", lambda: False)
    doctor()
    assert gpucal.calibrate(random_graph().pairs).warnings == ()

    monkeypatch.setattr(devices, "_driver_has_gpu", lambda: True)
    if fault == "no kernel":
        emulate().RawModule = fail("CUDA_ERROR_UNSUPPORTED_PTX_VERSION")
    with pytest.raises(BackendError, match=r"there is a GPU, but.*cuda12"):
        doctor()
    assert "not usable" in capsys.readouterr().out
    assert "running on the CPU" in gpucal.calibrate(random_graph().pairs).warnings[0]
