"""Do two halves of measured data agree within their errors, and help each other's pairs?"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from common import show

import gpucal

TIMEPIX = ["--window", "500", "--time-unit", "1.5625ns"]
SAMPLES = {
    "arca": ("km3net-arca/pairs.parquet", None),
    "columns": ("timepix3/hits.parquet", [*TIMEPIX, "--column", "channel=dcol"]),
    "pixels": ("timepix3/hits.parquet", TIMEPIX),
}


def pairs_of(path, pairing):
    if pairing is None:
        return pq.read_table(path)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "pairs.parquet")
        command = [sys.executable, "-m", "gpucal", "pairs", path, *pairing, "-o", output]
        subprocess.run(command, check=True, capture_output=True)
        return pq.read_table(output)


def halves(table):
    """Even and odd events; or milliseconds, where there are no events."""
    has_events = "event" in table.schema.names
    number = table["event"].to_numpy() if has_events else table["t1"].to_numpy() // 1_000_000
    return [table.filter(number % 2 == half) for half in (0, 1)]


def pull_width(one, other):
    """Over the channels that are ok in both, with each group's mean removed."""
    channels, a, b = np.intersect1d(one.channels, other.channels, return_indices=True)
    ok = (one.status[a] == "ok") & (other.status[b] == "ok")
    if not ok.any():
        return "none ok"
    a, b = a[ok], b[ok]
    group = np.unique(one.groups[a] * len(channels) + other.groups[b], return_inverse=True)[1]
    apart, sizes = one.offsets[a] - other.offsets[b], np.bincount(group)
    apart -= (np.bincount(group, apart) / sizes)[group]
    pulls = apart / np.hypot(one.errors[a], other.errors[b])
    return f"{np.sqrt((pulls**2).sum() / (len(pulls) - len(sizes))):.2f}"


def held_out(result, table):
    """The RMS of other pairs before and after, with each Δ capped at 30 ns."""
    column = {name: table[name].to_numpy() for name in ("ch1", "ch2", "t1", "t2", "s12")}
    before = (column["t1"] - column["t2"]) - column["s12"]
    after = before - np.nan_to_num(
        result.correction(column["ch1"]) - result.correction(column["ch2"])
    )
    return (f"{np.sqrt(np.mean(np.minimum(delta**2, 30**2))):.2f}" for delta in (before, after))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of km3net-arca and timepix3")
    parser.add_argument("samples", nargs="*", help=f"any of {', '.join(SAMPLES)}")
    arguments = parser.parse_args()

    def rows():
        for name in arguments.samples or SAMPLES:
            path, pairing = SAMPLES[name]
            tables = halves(pairs_of(arguments.data / path, pairing))
            even, odd = (gpucal.calibrate(half, robust=True, errors=True) for half in tables)
            errors = " and ".join(f"{half.summary['median_error']:.2f}" for half in (even, odd))
            converged = "yes" if even.converged and odd.converged else "NO"
            codes = {one["code"] for half in (even, odd) for one in half.summary["findings"]}
            yield (
                name,
                converged,
                errors,
                pull_width(even, odd),
                *held_out(even, tables[1]),
                ", ".join(sorted(codes)),
            )

    header = "sample", "converged", "median errors", "pull width", "held out: before", "after"
    show("--robust --errors on two halves, ns", (*header, "findings"), rows())


if __name__ == "__main__":
    main()
