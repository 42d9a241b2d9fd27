"""Whole processes, Parquet in and CSV out: against a script, and peak memory as files add up."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import baselines
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import COLUMNS, race, show, steps_needed, superfgd

import gpucal

GPUCAL = [sys.executable, "-m", "gpucal"]
PAIRS_A_FILE = 10_000_000
SIZES = (10_000, 100_000, 1_000_000, PAIRS_A_FILE)


def write(path, pairs, run):
    """Returns the steps that the script needs, for the files that it is run on."""
    if pairs >= 1_000_000:
        table = superfgd(pairs, run=run)
    else:
        table = gpucal.simulate("sfgd", pairs=pairs).table
        table = {name: table[name] for name in COLUMNS}
    # The script takes channels that count from 0 without a hole.
    ends = np.unique([table["ch1"], table["ch2"]], return_inverse=True)[1]
    table["ch1"], table["ch2"] = ends.reshape(2, -1)
    pq.write_table(pa.table(table), path)
    if run:
        return None
    return steps_needed(baselines.scipy_cg, table, gpucal.calibrate(table, tol=1e-9))


def measure(*command):
    """Seconds and peak resident GB of a process that finds no cache of an earlier one."""
    with tempfile.TemporaryDirectory() as empty:
        cold = os.environ | dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), empty)
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.DEVNULL, env=cold, cwd=empty
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"failed: {command}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def against_script(pairs, path, steps):
    out = path.with_suffix(".csv")
    times, _ = race(
        {
            "gpucal": lambda: measure(*GPUCAL, "calibrate", path, "-o", out),
            "script": lambda: measure(sys.executable, baselines.__file__, path, out, steps),
        },
        rounds=5,
    )
    return f"{pairs:,}", *(f"{t:.2f}" for t in (*times.values(), times["script"] / times["gpucal"]))


def scaling(files, folder):
    out, rows, base = folder / "offsets.json", [], None
    for count in sorted({1, min(10, len(files)), len(files)}):
        command = *GPUCAL, "calibrate", *files[:count], "-o", out
        seconds, peak = min(measure(*command) for _ in range(3 if count == 1 else 1))
        base = base or seconds
        found = gpucal.load(out)
        truth = gpucal.simulate("sfgd", size=(192, 56, 182), pairs=3, offsets="boards").truth
        miss = 1e3 * (found.offsets - truth.offsets).std()
        figures = f"{seconds:.1f}", f"{seconds / base:.1f}", f"{peak:.2f}", f"{miss:.1f}"
        rows.append(("calibrate", f"{found.summary['pairs']:,}", *figures))
    seconds, peak = measure(*GPUCAL, "validate", *files[:10], "-c", out)
    pairs = f"{PAIRS_A_FILE * len(files[:10]):,}"
    return [*rows, ("validate", pairs, f"{seconds:.1f}", "", f"{peak:.2f}", "")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--files",
        type=int,
        help="instead scale up to so many files of ten million pairs, 0.3 GB each",
    )
    count = parser.parse_args().files
    # As pip does for the script's libraries, and for gpucal unless it is installed as editable.
    compileall.compile_dir(Path(gpucal.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = [(PAIRS_A_FILE, run) for run in range(count)] if count else [(n, 0) for n in SIZES]
        paths = [folder / f"{pairs}-{run}.parquet" for pairs, run in jobs]
        # Written elsewhere, because a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            steps = list(pool.map(write, paths, *zip(*jobs, strict=True)))
        os.sync()
        if count:
            header = "command", "pairs", "s", "time / 10 million", "peak GB", "RMS from truth, ps"
            show("Scaling", header, scaling(paths, folder))
        else:
            rows = map(against_script, SIZES, paths, steps)
            # Where pandas is installed, pyarrow imports it for the script's to_numpy.
            title = f"Whole process, {'with' if find_spec('pandas') else 'without'} pandas"
            show(title, ("pairs", "gpucal, s", "script, s", "ratio"), list(rows))


if __name__ == "__main__":
    main()
