"""From arrays in memory to the result, at equal accuracy. Times the GPU where there is one."""

import argparse
from dataclasses import replace

import baselines
import numpy as np
from common import COLUMNS, distance, race, show, steps_needed, superfgd

import gpucal
from gpucal._backends.select import create_backend
from gpucal._base.threads import in_threads, split_rows, thread_count
from gpucal._machines.cuda import Cuda


def calibrate(table, backend="cpu", **keywords):
    return gpucal.calibrate(gpucal.Pairs(**table), backend=backend, **keywords)


def linked(ch1, ch2):
    random = np.random.default_rng(0)
    late, t2 = random.uniform(-1, 1, max(ch1.max(), ch2.max()) + 1), random.random(len(ch1))
    t1 = t2 + late[ch1] - late[ch2] + random.normal(0, 0.35, len(ch1))
    return dict(zip(COLUMNS, (ch1, ch2, t1, t2, random.random(len(ch1)) * 1e-3), strict=True))


def other_geometries(pairs):
    random = np.random.default_rng(1)
    tof = gpucal.simulate("tof", size=(20, 18, 20, 20, 20, 20), pairs=pairs).table
    yield "ToF, 118 channels", {name: tof[name] for name in COLUMNS}
    module, tube = random.integers(1800, size=pairs) * 31, random.integers(31, size=pairs)
    partner = (tube + random.integers(1, 31, pairs)) % 31
    yield "1,800 groups of 31", linked(module + tube, module + partner)
    link = random.integers(1999, size=pairs)
    yield "chain of 2,000", linked(link, link + 1)


def against_baselines(table, gpu, rounds):
    exact = calibrate(table, tol=1e-9)
    cg_steps = steps_needed(baselines.scipy_cg, table, exact)
    paper_steps = steps_needed(baselines.paper_loop, table, exact)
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
    times, results = (a | b for a, b in zip(race(contestants, rounds), race(slow, 2), strict=True))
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


def options(pairs, table, backend, rounds):
    dirty = superfgd(pairs, accidentals=0.1)
    with_events = superfgd(pairs, (*COLUMNS, "event"))
    converged = calibrate(table)
    drift = np.random.default_rng(0).normal(0, 0.01, len(converged.offsets))
    start = replace(converged, offsets=converged.offsets + drift)
    fits = {
        "plain": lambda: calibrate(table, backend),
        "`--start`, 10 ps RMS from the result": lambda: calibrate(table, backend, start=start),
        "`--robust`, no accidentals": lambda: calibrate(table, backend, robust=True),
        "`--robust`, 10% accidentals": lambda: calibrate(dirty, backend, robust=True),
        "`--errors`, with events": lambda: calibrate(with_events, backend, errors=True),
    }
    times, results = race(fits, rounds)
    rows = [
        (name, f"{time:.2f}", f"{time / times['plain']:.2f}", results[name].summary["iterations"])
        for name, time in times.items()
    ]
    show(f"Options on {backend}", ("fit", "s", "time / plain", "iterations"), rows)


def one_pass(table, rounds):
    pairs = gpucal.Pairs(**table)
    backend, vector = create_backend("cpu", pairs._packed), np.ones(len(pairs.channels))
    memory = np.ones(1 << 26, np.int64)
    work = {
        "pass": lambda: backend.product(vector),
        "read": lambda: in_threads(lambda rows: memory[rows].max(), split_rows(len(memory))),
    }
    times = race(work, 2 * rounds)[0]
    streamed = (pairs.first.nbytes + pairs.second.nbytes) / times["pass"]
    row = times["pass"] / len(pairs) * 1e9, streamed / 1e9, memory.nbytes / times["read"] / 1e9
    header = "ns a pair", "indices streamed, GB/s", "memory read, GB/s"
    show("One pass on cpu", header, [[f"{value:.2f}" for value in row]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    pairs, rounds = arguments.pairs, arguments.rounds
    try:
        gpu = Cuda().model
    except gpucal.GpucalError as error:
        gpu = None
        print(f"The GPU is not timed: {error}")
    print(f"{pairs:,} simulated pairs, {thread_count()} CPU threads")
    table = superfgd(pairs)
    against_baselines(table, gpu, rounds)
    one_pass(table, rounds)
    for backend in ["cpu", "cupy"] if gpu else ["cpu"]:
        rows = [geometry_row(*geometry, backend, rounds) for geometry in other_geometries(pairs)]
        header = "geometry", "gpucal, s", "SciPy's best, s", "ratio", "gpucal's error, ps"
        show(f"Other geometries on {backend}", header, rows)
        options(pairs, table, backend, rounds)


if __name__ == "__main__":
    main()
