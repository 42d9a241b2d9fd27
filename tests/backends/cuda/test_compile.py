"""First layer of proof: real NVRTC. Also holds the stand-in against the installed CuPy."""

import inspect
import re
import shutil
import subprocess
from functools import reduce
from importlib.util import find_spec

import pytest

from gpucal._machines.cuda import kernel_files
from gpucal._machines.sources import kernels_folder
from tests.backends.cuda import standin
from tests.backends.cuda.nvrtc import ARCHITECTURES, compile_kernels, real_cupy
from tests.conftest import require


@pytest.fixture(scope="module", autouse=True)
def cupy():
    require(find_spec("cupy"), 'CuPy is not installed: pip install ".[cuda12]"')
    return real_cupy()


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_without_spills(cupy, architecture):
    if architecture < 75 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
        pytest.skip("CUDA 13 has nothing before sm_75")
    kernels = compile_kernels(architecture)
    assert kernels.keys() == kernel_files().keys()
    assert {name: kernel["spilled"] for name, kernel in kernels.items() if kernel["spilled"]} == {}
    # Up to here, the pass that a solve repeats can fill a multiprocessor with threads.
    assert kernels["Product"]["registers"] <= 32


@pytest.mark.parametrize("file", sorted(set(kernel_files().values())))
def test_each_file_compiles_alone_with_nvcc(file, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    command = ["nvcc", "-std=c++17", "-Werror=all-warnings", "-ptx", kernels_folder() / file]
    done = subprocess.run([*command, "-o", tmp_path / "out.ptx"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    entries = re.findall(r"\.entry run_(\w+)", (tmp_path / "out.ptx").read_text())
    assert set(entries) == {loop for loop, home in kernel_files().items() if home == file}


@pytest.mark.parametrize(
    ("kernel", "least"),
    {
        "Product": 2,
        "Totals": 5,
        "Sweep": 7,
        "Project": 4,
        "Evaluate": 20,
        "Close": 3,
        "Measure": 4,
    }.items(),
)
def test_sums_across_blocks_are_atomic(kernel, least):
    ptx = compile_kernels(80)[kernel]["ptx"]
    assert len(re.findall(r"\b(?:atom|red)(?:\.global)?\.add\.f64", ptx)) >= least


@pytest.mark.parametrize(
    "kernel",
    [
        "Product",
        "SingleProduct",
        "Totals",
        "Sweep",
        "Project",
        "Scatter",
        "Counts",
        "Merge",
        "Unite",
        "HitProduct",
        "HitProject",
        "HitSums",
    ],
)
def test_scattering_kernels_have_no_plain_store(kernel):
    assert not re.search(r"\bst\.", compile_kernels(80)[kernel]["ptx"])


def public_names(thing, path=()):
    for name in dir(thing):
        if not name.startswith("_") and name not in ("counts", *standin.UFUNCS):
            value = getattr(thing, name)
            if callable(value):
                yield (*path, name), value
            else:
                yield from public_names(value, (*path, name))


def test_stand_in_imitates_only_what_cupy_has(cupy):
    imitated = dict(public_names(standin.Cupy()))
    assert len(imitated) == 13
    assert all(isinstance(getattr(cupy, name), cupy.ufunc) for name in standin.UFUNCS)
    assert callable(cupy.add.at)
    for path, imitation in imitated.items():
        real = reduce(getattr, path, cupy)
        if inspect.isclass(imitation):
            assert issubclass(real, imitation.__base__)
            continue
        # Cython functions state their signature in the docstring's first line.
        stated = str(inspect.signature(real)) if inspect.isfunction(real) else real.__doc__
        for keyword in inspect.signature(imitation).parameters:
            assert re.search(rf"\b{keyword}\b", stated.splitlines()[0]), (path, keyword)
    array = standin.Cupy().empty(1, float)
    assert all(hasattr(cupy.ndarray, name) for name in dir(array) if not name.startswith("_"))
    assert hasattr(cupy.cuda.MemoryPointer, "ptr")
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert hasattr(cupy.cuda.Stream, "use")
    assert hasattr(cupy.cuda.MemoryPool, "free_all_blocks")
    assert "name" in cupy.RawModule.get_function.__doc__.splitlines()[0]
    assert "grid, block, args" in cupy.RawKernel.__call__.__doc__
