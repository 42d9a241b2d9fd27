"""Samples, timing and tables for the benchmarks. All pairs are simulated."""

import math
import time

import numpy as np

import gpucal

COLUMNS = ("ch1", "ch2", "t1", "t2", "s12")
TOL = 1e-4


def superfgd(pairs, columns=COLUMNS, **keywords):
    """The full detector: 192 x 56 x 182 cubes, 55,888 channels."""
    table = gpucal.simulate(
        "sfgd", size=(192, 56, 182), pairs=pairs, offsets="boards", smearing=1.36, **keywords
    ).table
    return {name: table[name] for name in columns}


def linked(ch1, ch2):
    random = np.random.default_rng(0)
    late, t2 = random.uniform(-1, 1, max(ch1.max(), ch2.max()) + 1), random.random(len(ch1))
    t1 = t2 + late[ch1] - late[ch2] + random.normal(0, 0.35, len(ch1))
    return dict(zip(COLUMNS, (ch1, ch2, t1, t2, random.random(len(ch1)) * 1e-3), strict=True))


def chain(pairs, channels=2000):
    link = np.random.default_rng(1).integers(channels - 1, size=pairs)
    return linked(link, link + 1)


def race(contestants, rounds):
    """The best time and last result of each. Turns alternate, so that all share the noise."""
    times, results = dict.fromkeys(contestants, math.inf), {}
    for _ in range(rounds):
        for name, run in contestants.items():
            time.sleep(0.3)  # until the last one's BLAS threads have stopped spinning
            start = time.perf_counter()
            results[name] = run()
            times[name] = min(times[name], time.perf_counter() - start)
    return times, results


def distance(offsets, exact):
    """The largest error of any channel, with each group's mean removed."""
    error = offsets - exact.offsets
    means = np.bincount(exact.groups, error) / np.bincount(exact.groups)
    return float(np.abs(error - means[exact.groups]).max())


def steps_needed(baseline, table, exact):
    """The fewest that reach the tolerance. Baselines are told this; gpucal must find out."""
    steps = 0

    def check(offsets):
        nonlocal steps
        steps += 1
        if distance(offsets, exact) <= TOL:
            raise StopIteration

    try:
        baseline(table, 10_000, check)
    except StopIteration:
        return steps
    raise RuntimeError(f"{baseline.__name__} never reaches {TOL} ns")


def show(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
