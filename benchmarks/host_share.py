"""The time that the GPU path spends on the host: a ceiling on its gain, and not a GPU time.

The cupy back end runs on the tests' stand-in for CuPy, whose kernels the CPU library carries out.
The time of kernels, transfers and device allocations is then taken off. Needs no GPU.
"""

import argparse
import ctypes
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from common import chain, race, show, superfgd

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


def host_seconds(table, keywords):
    """Also the iterations."""
    BUSY.clear()
    start = time.perf_counter()
    result = gpucal.calibrate(gpucal.Pairs(**table), backend="cupy", **keywords)
    return time.perf_counter() - start - busy_seconds(), result.summary["iterations"]


def rows_of(name, table, keywords, rounds):
    sys.modules["cupy"] = cupy = QuickCupy()
    fit = {"cpu": lambda: gpucal.calibrate(gpucal.Pairs(**table), backend="cpu", **keywords)}
    cpu, result = (found["cpu"] for found in race(fit, rounds))
    resident = {key: cupy.asarray(column) for key, column in table.items()}
    for place, arrays in ("host", table), ("GPU", resident):
        cupy.counts.clear()
        host, iterations = min(host_seconds(arrays, keywords) for _ in range(rounds))
        yield (
            *(name, place, f"{cpu:.2f}", f"{host:.2f}", f"{cpu / host:.1f}"),
            f"{cupy.counts['bytes_down'] / rounds / 1e6:.0f}",
            f"{result.summary['iterations']}, {iterations}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10_000_000)
    pairs = parser.parse_args().pairs
    for method in "get", "set", "fill":
        setattr(standin.ndarray, method, on_device(getattr(standin.ndarray, method)))
    rows = [
        *rows_of("plain", superfgd(pairs), {}, rounds=3),
        *rows_of("`--robust`", superfgd(pairs, accidentals=0.1), {"robust": True}, rounds=1),
        *rows_of("chain of 2,000", chain(pairs), {}, rounds=3),
    ]
    header = "fit", "arrays on", "`cpu`, s", "host's share, s", "ceiling", "MB back", "iterations"
    show(f"{pairs:,} simulated pairs, with the device's work free", header, rows)


if __name__ == "__main__":
    main()
