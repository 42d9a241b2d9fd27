"""From arrays in memory to the result, at equal accuracy. Times the GPU where there is one."""

import argparse

import baselines
import numpy as np
from common import COLUMNS, chain, distance, linked, race, show, steps_needed, superfgd

import gpucal
from gpucal._base.threads import thread_count
from gpucal._machines.cuda import Cuda


def calibrate(table, backend="cpu", **keywords):
    return gpucal.calibrate(gpucal.Pairs(**table), backend=backend, **keywords)


def other_geometries(pairs):
    random = np.random.default_rng(1)
    tof = gpucal.simulate("tof", size=(20, 18, 20, 20, 20, 20), pairs=pairs).table
    yield "ToF, 118 channels", {name: tof[name] for name in COLUMNS}
    module, tube = random.integers(1800, size=pairs) * 31, random.integers(31, size=pairs)
    partner = (tube + random.integers(1, 31, pairs)) % 31
    yield "1,800 groups of 31", linked(module + tube, module + partner)
    yield "chain of 2,000", chain(pairs)


def against_baselines(table, gpu, rounds, with_slow):
    exact = calibrate(table, tol=1e-9)
    cg_steps = steps_needed(baselines.scipy_cg, table, exact)
    paper_steps = steps_needed(baselines.paper_loop, table, exact) if with_slow or gpu else 0
    sparse_ids = table | {name: table[name] * 1_000_003 + 2**40 for name in ("ch1", "ch2")}
    contestants = {
        "gpucal, cpu": lambda: calibrate(table).offsets,
        "gpucal, cpu, sparse 64-bit IDs": lambda: calibrate(sparse_ids).offsets,
        f"SciPy CG, {cg_steps} steps": lambda: baselines.scipy_cg(table, cg_steps),
    }
    if gpu:
        import cupy

        contestants[f"gpucal, cupy on {gpu}"] = lambda: calibrate(table, "cupy").offsets
        resident = {name: cupy.asarray(column) for name, column in table.items()}
        contestants["gpucal, cupy, arrays on the GPU"] = lambda: calibrate(resident, "cupy").offsets
        contestants[f"paper's loop, CuPy bincount on {gpu}"] = lambda: baselines.paper_loop(
            table, paper_steps, xp=cupy
        )
    slow = {
        "gpucal, numpy": lambda: calibrate(table, "numpy").offsets,
        f"paper's loop, NumPy, {paper_steps} steps": lambda: baselines.paper_loop(
            table, paper_steps
        ),
    }
    races = race(contestants, rounds), race(slow if with_slow else {}, 1)
    times, results = (a | b for a, b in zip(*races, strict=True))
    rows = [
        (name, f"{time:.3f}", f"{time / times['gpucal, cpu']:.2f}", f"{error:.3f}")
        for name, time in times.items()
        for error in [1e3 * distance(results[name], exact)]
    ]
    show("SuperFGD", ("solver", "s", "time / gpucal cpu", "largest error, ps"), rows)


def geometry_row(name, table, backend, rounds):
    exact = calibrate(table, tol=1e-8)
    rivals = {"gpucal": lambda: calibrate(table, backend).offsets}
    steps = steps_needed(baselines.scipy_cg, table, exact)
    rivals["CG"] = lambda: baselines.scipy_cg(table, steps)
    if exact.summary["groups"] == 1:
        rivals["direct"] = lambda: baselines.scipy_direct(table)
    times, results = race(rivals, rounds)
    ours, error = times.pop("gpucal"), 1e3 * distance(results["gpucal"], exact)
    best = min(times, key=times.get)
    return (
        name,
        f"{ours:.3f}",
        f"{times[best]:.3f} ({best})",
        f"{times[best] / ours:.1f}",
        f"{error:.3f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--slow", action="store_true", help="also the two solvers in NumPy")
    arguments = parser.parse_args()
    pairs, rounds = arguments.pairs, arguments.rounds
    try:
        gpu = Cuda().model
    except gpucal.GpucalError as error:
        gpu = None
        print(f"The GPU is not timed: {error}")
    print(f"{pairs:,} simulated pairs, {thread_count()} CPU threads")
    table = superfgd(pairs)
    against_baselines(table, gpu, rounds, arguments.slow)
    for backend in ["cpu", "cupy"] if gpu else ["cpu"]:
        rows = [geometry_row(*geometry, backend, rounds) for geometry in other_geometries(pairs)]
        header = "geometry", "gpucal, s", "SciPy's best, s", "ratio", "gpucal's error, ps"
        show(f"Other geometries on {backend}", header, rows)


if __name__ == "__main__":
    main()
