"""Where ``kernels/`` is, and how its CPU library is built. setup.py runs this file alone."""

import zlib
from functools import cache
from importlib import import_module
from pathlib import Path

LIBRARY = "libcpu.so"
# In place of the library, why it could not be built.
BUILD_FAILURE = "build-failure.txt"


@cache
def kernels_folder() -> Path:
    return Path(import_module("gpucal.kernels").__path__[0])


def checksum(folder: Path) -> int:
    """Of the CPU library's sources."""
    sources = [*sorted(folder.glob("*.h")), folder / "cpu.cpp"]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def compiler_flags(folder: Path) -> list[str]:
    return [
        *("-std=c++17", "-O3", "-g0", "-pthread", "-fvisibility=hidden", "-fno-strict-aliasing"),
        # These let sqrt and choices be vectorised, and change no result.
        *("-fno-math-errno", "-fno-trapping-math"),
        # Batches are whole but for the last, so vectorised remainders would only slow the build.
        "--param=vect-epilogues-nomask=0",
        # Writing out each loop over a batch in full would double the build, and gain nothing.
        "--param=max-completely-peel-times=1",
        f"-DSOURCE_CHECKSUM={checksum(folder)}u",
    ]
