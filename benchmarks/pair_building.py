"""From hits to constants in one command: against two commands, and as the hits grow tenfold.

Whole processes read simulated SuperFGD hits from Parquet. ``--released PYTHON`` names the
interpreter of an environment with another gpucal, whose ``pairs`` and ``calibrate`` are then the
two commands. ``--kinds`` instead times the matching alone, for each kind of detector.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
from common import race, show
from process import GPUCAL

import gpucal
from gpucal._detectors.build import Matching
from gpucal._reading.options import ReadOptions

HITS_PER_EVENT = 36.6
SIMULATED = {
    "sfgd": {"size": (192, 56, 182)},
    "tof": {"size": (20, 18, 20, 20, 20, 20), "cosmic": True},
    "bars": {"size": (30, 192)},
}


def run(folder, *command):
    """The CPU seconds and the peak resident GB."""
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=folder
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"failed: {command}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def one_command(folder, name, flags):
    detector = "--detector", f"{name}-detector.toml"
    return run(folder, *GPUCAL, "calibrate", f"{name}.parquet", *detector, *flags, "-o", "one.json")


def two_commands(folder, name, flags, python):
    program, detector = (python, "-m", "gpucal"), ("--detector", f"{name}-detector.toml")
    seconds, peaks = zip(
        run(folder, *program, "pairs", f"{name}.parquet", *detector, "-o", "pairs.parquet"),
        run(folder, *program, "calibrate", "pairs.parquet", *flags, "-o", "two.json"),
        strict=True,
    )
    return sum(seconds), max(peaks)


def commands(folder, hits, python, flags, rounds):
    for name, count in ("few", hits // 10), ("many", hits):
        size = "--size", "192x56x182", "--events", round(count / HITS_PER_EVENT)
        noise = "--accidentals", 0.05
        run(folder, *GPUCAL, "simulate", "sfgd", "--hits", *size, *noise, "-o", f"{name}.parquet")
    # A first run fills the release's cache of compiled loops, if it is not there yet.
    run(folder, *GPUCAL, "simulate", "sfgd", "--hits", "--events", 2000, "-o", "tiny.parquet")
    two_commands(folder, "tiny", flags, python)
    times, used = race(
        {
            "few": partial(one_command, folder, "few", flags),
            "many": partial(one_command, folder, "many", flags),
            "two": partial(two_commands, folder, "many", flags, python),
        },
        rounds,
    )
    one, two = (gpucal.load(folder / f"{name}.json") for name in ("one", "two"))
    labels = {"few": "one command, a tenth", "many": "one command", "two": "pairs, calibrate"}
    show(
        f"{one.summary['hits']:,} hits, {one.summary['pairs']:,} pairs {' '.join(flags)}",
        ("", "s", "CPU s", "peak GB"),
        [(labels[name], *(f"{x:.2f}" for x in (times[name], *used[name]))) for name in labels],
    )
    print(
        f"\nOne command is {times['two'] / times['many']:.1f} times as fast as two, and their "
        f"offsets differ by {1e3 * np.std(one.offsets - two.offsets):.2f} ps RMS. Ten times the "
        f"hits take {times['many'] / times['few']:.1f} times the time and "
        f"{used['many'][1] / used['few'][1]:.1f} times the memory."
    )


def simulated(kind, hits):
    """Tracks with 5% noise, by event as a DAQ writes them."""
    options = {"hits": True, "accidentals": 0.05, **SIMULATED[kind]}
    per_event = len(gpucal.simulate(kind, events=1000, **options).table["time"]) / 1000
    made = gpucal.simulate(kind, events=round(hits / per_event), **options)
    return made.table, {"detector": made.detector}


def flashes(within, hits):
    """Flashes of three hits in 500 modules of 31 channels, in no order, at times near 1.8e18."""
    random = np.random.default_rng(0)
    flash = random.integers(hits // 3, size=hits)
    module = random.integers(500, size=hits // 3)[flash]
    start = 1_800_000_000_000_000_000 + random.integers(hits * 10_000, size=hits // 3)[flash]
    table = {
        "module": module,
        "channel": 31 * module + random.integers(31, size=hits),
        "time": start + random.integers(20, size=hits),
    }
    return table, {"window": 25, "within": within}


KINDS = {
    "SuperFGD": (simulated, "sfgd"),
    "ToF": (simulated, "tof"),
    "crossed bars": (simulated, "bars"),
    "window, within a module": (flashes, "module"),
    "window, one stream": (flashes, None),
}


def match(table, how):
    Matching(table, ReadOptions(**how)).run(partial(deque, maxlen=0))


def kinds(hits, rounds):
    rows = []
    for name, (make, variant) in KINDS.items():
        samples = {size: partial(match, *make(variant, size)) for size in (hits // 10, hits)}
        few, many = race(samples, rounds)[0].values()
        rows.append((name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"))
    show("Matching alone, s", ("", f"{hits // 10:,} hits", f"{hits:,} hits", "ratio"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hits", type=int, default=10_000_000, help="the larger size")
    parser.add_argument("--rounds", type=int, default=2, help="the best of so many runs counts")
    parser.add_argument("--released", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--robust", action="store_true")
    parser.add_argument("--kinds", action="store_true")
    given = parser.parse_args()
    if given.kinds:
        kinds(given.hits, given.rounds)
        return
    compileall.compile_dir(Path(gpucal.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--robust"] * given.robust
        commands(Path(folder), given.hits, given.released, flags, given.rounds)


if __name__ == "__main__":
    main()
