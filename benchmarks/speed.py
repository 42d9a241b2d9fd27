"""Sweeps sizes, geometries and options: from arrays in memory to the result, with the checks on.

Plain fits run beside SciPy at equal accuracy, and every fit beside another installation of gpucal
if one is given. A GPU is timed where there is one. All but the study `measured` is simulated.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import baselines
import fits
import numpy as np
from common import distance, show, steps_needed
from contestant import Contestant

import gpucal
from gpucal._base.threads import thread_count
from gpucal._machines.cuda import Cuda

STUDIES = {
    study.__name__: study
    for study in (
        fits.plain,
        fits.geometries,
        fits.robust,
        fits.options,
        fits.boards,
        fits.measured,
    )
}
BESIDE_SCIPY = "plain", "geometries"
# SciPy's direct solver fills in hopelessly on larger, well-linked detectors.
MOST_DIRECT_CHANNELS = 5000


def turns(contestants, rounds):
    """The seconds of each, and its offsets. Turns alternate, so that all share the noise."""
    seconds, offsets = {name: [] for name in contestants}, {}
    for name, contestant in contestants.items():
        offsets[name] = contestant()[1]  # this turn loads all that it needs
    for _ in range(rounds):
        for name, contestant in contestants.items():
            time.sleep(0.2)  # until the last one's BLAS threads have stopped spinning
            seconds[name].append(contestant()[0])
    for contestant in contestants.values():
        contestant.close()
    return {name: np.array(values) for name, values in seconds.items()}, offsets


def scripts(table, exact, arguments):
    """The solver and the keywords of each rival to a plain fit."""
    rivals = {"SciPy": ("scipy_cg", {"steps": steps_needed(baselines.scipy_cg, table, exact)})}
    if exact.summary["groups"] == 1 and len(exact.offsets) <= MOST_DIRECT_CHANNELS:
        rivals["direct"] = "scipy_direct", {}
    if arguments.slow:
        steps = steps_needed(baselines.paper_loop, table, exact)
        rivals["`numpy` back end"] = "gpucal", {"backend": "numpy"}
        rivals["paper's loop"] = "paper_loop", {"steps": steps}
        if arguments.gpu:
            rivals["paper's loop in CuPy"] = "paper_loop", {"steps": steps, "on_gpu": True}
    return rivals


def median_and_range(values, digits):
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def row(study, table, keywords, path, arguments):
    np.savez(path, **table)
    exact = gpucal.calibrate(table, tol=1e-9) if study in BESIDE_SCIPY else None
    solvers = {"cpu": ("gpucal", keywords | {"backend": "cpu"})}
    if arguments.gpu:
        solvers["`cupy`"] = "gpucal", keywords | {"backend": "cupy"}
        solvers["`cupy`, arrays on the GPU"] = "gpucal", keywords | {"on_gpu": True}
    solvers |= scripts(table, exact, arguments) if exact else {}
    contestants = {
        name: Contestant(sys.executable, solver, path, **options)
        for name, (solver, options) in solvers.items()
    }
    if arguments.released:
        contestants["released"] = Contestant(
            arguments.released, "gpucal", path, **solvers["cpu"][1]
        )
    seconds, offsets = turns(contestants, arguments.rounds)
    if "direct" in seconds:
        seconds["SciPy"] = min(seconds["SciPy"], seconds.pop("direct"), key=np.median)
    ours = seconds.pop("cpu")
    cells = {"`cpu`, s": f"{np.median(ours):.3f}"}
    cells |= {f"{name} / `cpu`": median_and_range(its / ours, 1) for name, its in seconds.items()}
    if exact:
        cells["largest error, ps"] = f"{1e3 * distance(offsets['cpu'], exact):.3f}"
    return cells


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--pairs", type=int, nargs="+", help="the sizes, in place of the usual")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--released", metavar="PYTHON", help="the other installation's Python")
    parser.add_argument("--data", type=Path, help="the folder of km3net-arca/ and timepix3/")
    parser.add_argument("--slow", action="store_true", help="also the two solvers in NumPy")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    return arguments


def main():
    arguments = parse()
    try:
        arguments.gpu = Cuda().model
        print(f"The GPU: {arguments.gpu}")
    except gpucal.GpucalError as error:
        arguments.gpu = None
        print(f"The GPU is not timed: {error}")
    print(f"{thread_count()} CPU threads. The median of {arguments.rounds} turns, and the range.")
    with tempfile.TemporaryDirectory() as folder:
        for study in arguments.studies or STUDIES:
            rows = {
                name: row(study, table, keywords, Path(folder, "pairs.npz"), arguments)
                for name, table, keywords in STUDIES[study](arguments)
            }
            if rows:
                header = "pairs", *next(iter(rows.values()))
                show(study, header, [(name, *cells.values()) for name, cells in rows.items()])


if __name__ == "__main__":
    main()
