"""How the time to build pairs grows with the hits: ``python benchmarks/pair_building.py``.

Each case is timed at two sizes a factor ten apart, from hits in memory to the blocks of pairs that
``gpucal pairs`` writes. Reading and writing files is not included.
"""

import argparse
import time

import numpy as np

import gpucal
from gpucal._detectors.build import stream_pairs
from gpucal._reading.options import ReadOptions

SIMULATED = {
    "sfgd": {"size": (192, 56, 182)},
    "tof": {"size": (20, 18, 20, 20, 20, 20), "cosmic": True},
    "bars": {"size": (30, 192)},
}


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


CASES = {
    "SuperFGD": (simulated, "sfgd"),
    "ToF": (simulated, "tof"),
    "crossed bars": (simulated, "bars"),
    "window, within a module": (flashes, "module"),
    "window, one stream": (flashes, None),
}


def build(table, how):
    """The seconds taken and the pairs found."""
    start = time.perf_counter()
    summary = stream_pairs(table, ReadOptions(), lambda block: None, **how)
    return time.perf_counter() - start, summary["pairs"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hits", type=int, default=10_000_000, help="the larger size")
    parser.add_argument("--repeats", type=int, default=3, help="the best of so many runs counts")
    arguments = parser.parse_args()
    few, many = arguments.hits // 10, arguments.hits
    print(f"| case | {few:,} hits | {many:,} hits | ratio | pairs |\n|---|---|---|---|---|")
    for name, (make, variant) in CASES.items():
        samples = [make(variant, hits) for hits in (few, many)]
        # By turns, so that a change in the machine's load falls on both sizes.
        runs = [[build(*sample) for sample in samples] for _ in range(arguments.repeats)]
        (short, _), (long, pairs) = map(min, zip(*runs, strict=True))
        print(f"| {name} | {short:.2f} s | {long:.2f} s | {long / short:.1f} | {pairs:,} |")


if __name__ == "__main__":
    main()
