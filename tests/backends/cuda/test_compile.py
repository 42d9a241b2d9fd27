"""First layer of proof: real NVRTC. Also holds the stand-in against the installed CuPy."""

import inspect
import re
from functools import reduce
from importlib.util import find_spec

import pytest

from gpucal._backends.gpu.device import INDEX_TYPES, kernel_source
from tests.backends.cuda import standin
from tests.backends.cuda.nvrtc import ARCHITECTURES, compile_kernels, real_cupy
from tests.conftest import require


@pytest.fixture(scope="module", autouse=True)
def cupy():
    require(find_spec("cupy"), 'CuPy is not installed: pip install ".[cuda12]"')
    return real_cupy()


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("index_type", INDEX_TYPES)
def test_every_kernel_compiles_without_spills(cupy, architecture, index_type):
    if architecture < 75 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
        pytest.skip("CUDA 13 has no sm_70")
    kernels = compile_kernels(architecture, index_type)
    assert kernels.keys() == standin.signatures(kernel_source(index_type)).keys()
    assert {name: kernel["spilled"] for name, kernel in kernels.items() if kernel["spilled"]} == {}
    # Up to here, the pass that a solve repeats can fill a multiprocessor with threads.
    assert kernels["laplacian"]["registers"] <= 32


@pytest.mark.parametrize(
    ("kernel", "least"),
    [("laplacian", 2), ("sweep", 8), ("project", 5), ("close_product", 3), ("advance", 4)],
)
def test_sums_across_blocks_are_atomic(kernel, least):
    ptx = compile_kernels(80, "uint16")[kernel]["ptx"]
    assert len(re.findall(r"\b(?:atom|red)\.global\.add\.f64", ptx)) >= least


@pytest.mark.parametrize("kernel", ["laplacian", "project", "profile"])
def test_scattering_kernels_have_no_plain_store(kernel):
    assert "st.global" not in compile_kernels(80, "uint16")[kernel]["ptx"]


def public_names(thing, path=()):
    for name in dir(thing):
        if not name.startswith("_") and name != "counts":
            value = getattr(thing, name)
            if callable(value):
                yield (*path, name), value
            else:
                yield from public_names(value, (*path, name))


def test_stand_in_imitates_only_what_cupy_has(cupy):
    imitated = dict(public_names(standin.Cupy()))
    assert len(imitated) == 9
    for path, imitation in imitated.items():
        real = reduce(getattr, path, cupy)
        if inspect.isclass(imitation):
            assert issubclass(real, imitation.__base__)
            continue
        # Cython functions state their signature in the docstring's first line.
        stated = str(inspect.signature(real)) if inspect.isfunction(real) else real.__doc__
        for keyword in inspect.signature(imitation).parameters:
            assert re.search(rf"\b{keyword}\b", stated.splitlines()[0]), (path, keyword)
    assert all(hasattr(cupy.ndarray, name) for name in ("get", "size", "dtype"))
    assert "name" in cupy.RawModule.get_function.__doc__.splitlines()[0]
    assert "grid, block, args" in cupy.RawKernel.__call__.__doc__
