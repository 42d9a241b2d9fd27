"""The time that the GPU path spends on the host: a ceiling on its gain, and not a GPU time.

The cupy back end runs on the tests' stand-in for CuPy, whose kernels the CPU library carries out.
The time of kernels, CuPy's arithmetic, transfers and allocations is then taken off.
"""

import argparse
import ctypes
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from common import show, superfgd

import gpucal
from gpucal._machines.cpu import Cpu

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.backends.cuda import standin

# When the device was at work. Two host threads may both be waiting for it.
BUSY = []


def on_device(function):
    def timed(*arguments, **keywords):
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        BUSY.append((start, time.perf_counter()))
        return result

    return timed


def busy_seconds():
    total = reached = 0.0
    for start, end in sorted(BUSY):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


class QuickCupy(standin.Cupy):
    empty = on_device(standin.Cupy.empty)
    _compute = on_device(standin.Cupy._compute)

    def RawModule(self, *, code, options):
        cpu = Cpu()

        def get_function(name):
            loop = getattr(cpu._library, name)
            return on_device(
                lambda grid, block, args: loop(
                    ctypes.c_void_p(args[0].ctypes.data), 1, cpu.vector_level
                )
            )

        return SimpleNamespace(get_function=get_function)


def seconds(table, backend, keywords):
    start = time.perf_counter()
    gpucal.calibrate(gpucal.Pairs(**table), backend=backend, **keywords)
    return time.perf_counter() - start


def host_seconds(table, keywords):
    BUSY.clear()
    return seconds(table, "cupy", keywords) - busy_seconds()


def rows_of(name, table, keywords, rounds=5):
    sys.modules["cupy"] = cupy = QuickCupy()
    cpu = np.median([seconds(table, "cpu", keywords) for _ in range(rounds)])
    resident = {key: cupy.asarray(column) for key, column in table.items()}
    for place, arrays in ("host", table), ("GPU", resident):
        cupy.counts.clear()
        host = np.median([host_seconds(arrays, keywords) for _ in range(rounds)])
        yield (
            *(name, place, f"{cpu:.2f}", f"{host:.3f}", f"{host / cpu:.2f}"),
            f"{cupy.counts['downloads'] / rounds:.0f}",
            f"{cupy.counts['bytes_down'] / rounds / 1e6:.0f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10_000_000)
    pairs = parser.parse_args().pairs
    for method in "get", "set", "fill":
        setattr(standin.ndarray, method, on_device(getattr(standin.ndarray, method)))
    rows = [
        *rows_of("plain", superfgd(pairs), {}),
        *rows_of("`--robust`", superfgd(pairs, accidentals=0.1), {"robust": True}),
    ]
    header = "fit", "arrays on", "`cpu`, s", "host, s", "host / `cpu`", "downloads", "MB down"
    show(f"{pairs:,} simulated pairs, with the device's work free", header, rows)


if __name__ == "__main__":
    main()
