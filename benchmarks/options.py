"""Robust, error and walk fits in memory, against another installation of gpucal.

Each installation runs in a process of its own, on the same arrays, after a small fit that lets it
load and compile all that it needs. The last two fits read measured data from ../shared/data.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from common import COLUMNS, show, superfgd

import gpucal

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data"
WITH_CHARGES = (*COLUMNS, "q1", "q2")
ROBUST_WALK = {"robust": True, "walk": "shared"}


def from_file(path):
    table = pq.read_table(path)
    return {
        name: table[name].to_numpy()
        for name in (*WITH_CHARGES, "event")
        if name in table.schema.names
    }


def with_walk(pairs):
    table = superfgd(pairs, WITH_CHARGES)
    return table | {f"t{n}": table[f"t{n}"] + 10 / np.sqrt(table[f"q{n}"]) for n in (1, 2)}


def timepix_columns(folder):
    reading = ["--window", "500", "--time-unit", "1.5625ns", "--column", "channel=dcol"]
    hits, pairs = MEASURED / "timepix3/hits.parquet", folder / "pairs.parquet"
    command = [sys.executable, "-m", "gpucal", "pairs", hits, *reading, "-o", pairs]
    subprocess.run(command, check=True, capture_output=True)
    return from_file(pairs)


def cases(pairs, folder):
    """For each name: what makes its table, and the fit's keywords."""
    return {
        "robust": (lambda: superfgd(pairs, accidentals=0.1), {"robust": True}),
        "errors": (lambda: superfgd(pairs, (*COLUMNS, "event")), {"errors": True}),
        "walk": (lambda: with_walk(pairs), {"walk": "shared"}),
        "arca": (lambda: from_file(MEASURED / "km3net-arca/pairs.parquet"), ROBUST_WALK),
        "timepix3": (lambda: timepix_columns(folder), ROBUST_WALK),
    }


def timed_fit(path, keywords):
    """Runs under either installation, so it keeps to the released interface."""
    table, keywords = dict(np.load(path)), json.loads(keywords) | {"backend": "numba"}
    small = gpucal.simulate("sfgd", size=(8, 6, 8), pairs=200_000).table
    gpucal.calibrate(gpucal.Pairs(**{name: small[name] for name in table}), **keywords)
    best, started = np.inf, time.perf_counter()
    while (start := time.perf_counter()) - started < 5:
        result = gpucal.calibrate(gpucal.Pairs(**table), **keywords)
        best = min(best, time.perf_counter() - start)
    print(json.dumps([best, result.summary["iterations"], result.converged]))


def in_process_of(python, path, keywords):
    command = [python, __file__, "--time", path, json.dumps(keywords)]
    seconds, iterations, converged = json.loads(subprocess.check_output(command))
    return seconds, f"{iterations:,}" + ", not converged" * (not converged)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", help=f"of {', '.join(cases(0, None))}; by default all")
    parser.add_argument("--released", metavar="PYTHON", help="the other installation's Python")
    parser.add_argument("--pairs", type=int, default=10_000_000, help="in a simulated fit")
    parser.add_argument("--time", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.time:
        return timed_fit(*arguments.time)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        known, path = cases(arguments.pairs, Path(folder)), Path(folder, "table.npz")
        for name in arguments.fits or known:
            make_table, keywords = known[name]
            np.savez(path, **make_table())
            ours, iterations = in_process_of(sys.executable, path, keywords)
            rows.append([name, f"{ours:.2f}", iterations])
            if arguments.released:
                theirs, iterations = in_process_of(arguments.released, path, keywords)
                rows[-1] += [f"{theirs:.2f}", iterations, f"{theirs / ours:.1f}"]
    header = "fit", "s", "iterations", "released, s", "its iterations", "ratio"
    return show("Options", header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
