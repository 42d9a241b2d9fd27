"""Levels, --only and --by, on a simulated SuperFGD and on HiSPARC's measured stations.

python benchmarks/recalibration.py [levels only runs stations] [--map FILE] [--stations FILE]
"""

import argparse
import time
from dataclasses import replace

import numpy as np
from common import show

import gpucal

LEVELS = "crate,slot"


def simulate(arguments, **keywords):
    shape = {"map": arguments.map} if arguments.map else {"size": (192, 56, 182)}
    spreads = {"board_spread": 1.17, "channel_spread": 0.25, "smearing": 1.36}
    return gpucal.simulate("sfgd", **shape, **spreads, **keywords)


def errors_of(result, truth):
    """Over all channels. One without a constant counts as uncalibrated."""
    offsets = np.nan_to_num(result.correction(truth.channels))
    return offsets - truth.offsets - np.mean(offsets - truth.offsets)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def levels(arguments, fit):
    rows = []
    for pairs in 300_000, 30_000:
        found = []
        for seed in range(arguments.seeds):
            made = simulate(arguments, pairs=pairs, seed=seed)
            order = np.random.default_rng(seed).permutation(len(made.map["channel"]))
            shuffled = made.map | {"channel": made.map["channel"][order]}
            result = gpucal.calibrate(made.pairs, map=made.map, levels=LEVELS, errors=True, **fit)
            others = (
                gpucal.calibrate(made.pairs, map=shuffled, levels=LEVELS, **fit),
                gpucal.calibrate(made.pairs, robust=True),
            )
            error = errors_of(result, made.truth)
            found.append(
                [rms(error), rms(error / result.errors), *result.summary["spreads"].values()]
                + [rms(errors_of(other, made.truth)) for other in others]
            )
        rows.append([f"{pairs:,}", *(f"{value:.3f}" for value in np.mean(found, axis=0))])
    header = ["pairs", "error (ns)", "pull", "spread of crates", "of boards", "of channels"]
    show("--levels", [*header, "error with a shuffled map", "--robust with no map"], rows)


def only(arguments, fit):
    """The old constants were exact until every board shifted."""
    rows = []
    for seed in range(arguments.seeds):
        made, random = simulate(arguments, pairs=100_000, seed=seed), np.random.default_rng(seed)
        board = np.unique([made.map["crate"], made.map["slot"]], axis=1, return_inverse=True)[1]
        shifts = random.normal(0, 1.17, board.max() + 1)[board[np.argsort(made.map["channel"])]]
        old = replace(made.truth, offsets=made.truth.offsets - shifts)
        new = gpucal.calibrate(
            made.pairs, start=old, map=made.map, levels=LEVELS, only="slot", errors=True, **fit
        )
        error = errors_of(new, made.truth)
        sizes = rms(errors_of(old, made.truth)), rms(error), rms(error / new.errors)
        rows.append([seed, *(f"{size:.3f}" for size in sizes)])
    header = ["seed", "after the shifts (ns)", "recalibrated", "pull"]
    show("--only slot, from 100,000 pairs", header, rows)


def runs(arguments, fit):
    rows = []
    for count in 10, 100:
        made = simulate(arguments, pairs=100_000, runs=count, jumps=count // 5, drift=2.0)
        pairs, began = made.pairs, time.perf_counter()
        result = gpucal.calibrate(pairs, map=made.map, levels=LEVELS, by="run", **fit)
        seconds = time.perf_counter() - began
        boards, first = np.unique(
            [
                f"{crate}/{slot}"
                for crate, slot in zip(made.map["crate"], made.map["slot"], strict=True)
            ],
            return_index=True,
        )
        steps = np.diff(
            [made.truth.correction(made.map["channel"][first], at=run) for run in range(count)],
            axis=0,
        )
        true = {(boards[board], "step", run + 1) for run, board in np.argwhere(np.abs(steps) > 1)}
        true.add((boards[(steps != 0).all(axis=0)][0], "drift", 0))
        found = {(one["name"], one["kind"], one["at"]) for one in result.summary["changes"]}
        error = rms([errors_of(result.at(run), made.truth.at(run)) for run in range(count)])
        rows.append(
            [
                count,
                len(true),
                len(true & found),
                len(found - true),
                f"{error:.3f}",
                f"{seconds:.1f}",
            ]
        )
    header = ["runs", "changes", "found at their run", "false", "error (ns)", "seconds"]
    show("--by run, with 100,000 pairs a run", header, rows)


def stations(arguments, fit):
    if not arguments.stations:
        return
    import pyarrow.parquet

    columns = pyarrow.parquet.read_table(arguments.stations).to_pydict()
    table = {name: np.array(column) for name, column in columns.items()}
    held = (table["ch1"] + 2 * table["ch2"]) % 5 == 0
    used, test = ({name: column[rows] for name, column in table.items()} for rows in (~held, held))
    rows = []
    for by in None, "day":
        result = gpucal.calibrate(used, by=by, **fit)
        first, second = (result.correction(test[name], at=test["day"]) for name in ("ch1", "ch2"))
        left = test["t1"] - test["t2"] - test["s12"] - np.nan_to_num(first - second)
        changes = len(result.summary.get("changes", ()))
        rows.append([by or "", changes, f"{rms(left):.2f}", int(np.isnan(first - second).sum())])
    show("HiSPARC's stations", ["--by", "changes", "held-out RMS (ns)", "rows uncovered"], rows)


def main():
    studies = {study.__name__: study for study in (levels, only, runs, stations)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}")
    parser.add_argument("--map", help="the SuperFGD's channel map; else consecutive boards")
    parser.add_argument("--stations", help="HiSPARC's time differences between stations")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--robust", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        studies[name](arguments, {"robust": arguments.robust})


if __name__ == "__main__":
    main()
