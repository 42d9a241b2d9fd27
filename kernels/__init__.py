"""The loops over pairs and channels, written once for the CPU and for CUDA, and how to build them."""

import zlib
from pathlib import Path

FOLDER = Path(__file__).parent
LIBRARY = "libcpu.so"


def checksum() -> int:
    """Of the CPU library's sources."""
    sources = [*sorted(FOLDER.glob("*.h")), FOLDER / "cpu.cpp"]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def compiler_flags() -> list[str]:
    return [
        *(
            "-std=c++17",
            "-O3",
            "--param=vect-epilogues-nomask=0",
            "-g0",
            "-pthread",
            "-fvisibility=hidden",
            "-fno-strict-aliasing",
        ),
        # These let sqrt and choices be vectorised, and change no result.
        *("-fno-math-errno", "-fno-trapping-math"),
        f"-DSOURCE_CHECKSUM={checksum()}u",
    ]
