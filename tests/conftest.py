import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data"


def require(condition, reason):
    """Skip for want of a tool, except in CI, which must have them all."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def emulate(monkeypatch):
    """Call it to put a fresh stand-in in CuPy's place."""
    from tests.backends.cuda.standin import Cupy

    require(sys.platform == "linux" and shutil.which("g++"), "emulating kernels needs g++ on Linux")

    def install(**options):
        monkeypatch.setitem(sys.modules, "cupy", Cupy(**options))
        return sys.modules["cupy"]

    return install


@pytest.fixture(params=["numpy", "cpu", "emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request):
    """Each back end's name in turn; CuPy's both emulated and on a real device."""
    if request.param == "emulated":
        request.getfixturevalue("emulate")()
    if request.param == "gpu":
        from gpucal._machines.cuda import Cuda
        from gpucal._machines.devices import NoGpuError

        try:
            Cuda()
        except NoGpuError as error:
            # Whoever asks for the device tests by name must not get a green run without them.
            (pytest.fail if request.config.option.markexpr == "gpu" else pytest.skip)(str(error))
    return request.param if request.param in ("numpy", "cpu") else "cupy"


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, which is not part of the project."""
    if not MEASURED.is_dir():
        pytest.skip("the measured data is not at ../shared/data")
    return MEASURED


@pytest.fixture
def cli(tmp_path):
    """Run the real program in a scratch folder and check its exit status."""

    def run(*arguments, status=0, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "gpucal", *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def write(tmp_path):
    """Put text or bytes in a scratch file."""

    def put(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return put


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of a row or two, so that small tables cross their edges."""
    monkeypatch.setattr("gpucal._formats.text.BLOCK_BYTES", 8)
    for module in ("columnar", "in_memory"):
        monkeypatch.setattr(f"gpucal._formats.{module}.CHUNK_ROWS", 2)
