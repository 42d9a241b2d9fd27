"""What a report adds to a whole run, how large it is, and how soon Chromium has drawn it.

python benchmarks/report_cost.py [--pairs N]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from common import COLUMNS, show
from process import GPUCAL

import gpucal
from gpucal._detectors.description import make_detector, read_description

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.report import browser as chromium


def write_inputs(folder, pairs):
    """The full SuperFGD, and a map with its boards and positions."""
    made = gpucal.simulate("sfgd", size=(192, 56, 182), pairs=pairs, offsets="boards")
    pq.write_table(pa.table({name: made.table[name] for name in COLUMNS}), folder / "pairs.parquet")
    places = make_detector(read_description(made.detector)).places
    pq.write_table(pa.table(made.map | places), folder / "map.parquet")


def cpu_time(*command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10_000_000)
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        write_inputs(folder, parser.parse_args().pairs)
        pairs, constants, page = (folder / n for n in ("pairs.parquet", "a.json", "report.html"))
        mapped = "--map", folder / "map.parquet", "--levels", "crate,slot"
        commands = {
            "calibrate": (3, pairs, "-o", constants),
            "validate": (1, pairs, "-c", constants, *mapped),
            "compare": (3, constants, constants, *mapped),
        }
        for command, (rounds, *arguments) in commands.items():
            plain = *GPUCAL, command, *arguments
            turns = [(cpu_time(*plain), cpu_time(*plain, "--report", page)) for _ in range(rounds)]
            without, reporting = map(min, zip(*turns, strict=True))
            drawn = "no browser"
            if chromium.PROGRAM and chromium.DRIVER:
                with chromium.start() as browser:
                    drawn = f"{min(chromium.show(browser, page) for _ in range(2)):.1f}"
            figures = without, reporting, reporting / without, page.stat().st_size / 1e6
            rows.append((command, *(f"{figure:.2f}" for figure in figures), drawn))
    header = "command", "CPU s", "with `--report`", "ratio", "page, MB", "all drawn, s"
    show("55,888 simulated channels", header, rows)


if __name__ == "__main__":
    main()
