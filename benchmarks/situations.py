"""Simulated situations that detectors meet: is the fit right, and does it say so when it is not?

python benchmarks/situations.py [SITUATION ...] [--jobs N] [--seeds N] [--details] [--by-geometry]
"""

import argparse
import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import show

import gpucal

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.situations.catalogue import SITUATIONS
from tests.situations.geometries import GEOMETRIES
from tests.situations.scoring import FITS, trial

COLUMNS = ["error", "ok", "wrong", "found"]
DETAILS = ["pull", "culprits named", "others named", "findings"]


def attempt(case, fits, backend):
    try:
        return trial(*case, fits, backend=backend)
    except gpucal.GpucalError as error:
        print(f"{case} is left out: {error}", file=sys.stderr)
        return {}


def run_all(cases, arguments):
    """The scores of each case, from processes of one thread each."""
    for library in "OMP", "OPENBLAS", "MKL":
        os.environ[f"{library}_NUM_THREADS"] = "1"
    work = partial(attempt, fits=arguments.fits, backend=arguments.backend)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for done, scores in enumerate(pool.map(work, cases), 1):
            if sys.stderr.isatty():
                print(f"{done} of {len(cases)}", end="\r", file=sys.stderr)
            yield scores


def share(values, digits=0):
    known = [value for value in values if not np.isnan(value)]
    return f"{np.mean(known):.{digits}%}" if known else ""


def cells(situation, by_geometry, details):
    """The error is that of the worst geometry; the rest is over all fits."""
    every = [one for some in by_geometry.values() for one in some]
    ratios = [
        np.sqrt(sum(one.error**2 for one in some) / sum(one.oracle**2 for one in some))
        for some in by_geometry.values()
    ]
    expected = situation.finding
    yield "" if situation.kind == "fault" else f"{max(ratios):.{2 if max(ratios) < 10 else 0}f}"
    yield share(one.ok / one.channels for one in every)
    yield share((one.silent / one.channels for one in every), digits=1)
    yield share(expected in one.findings if expected else bool(one.findings) for one in every)
    if details:
        pulls = [one.pull for one in every if one.ok]
        codes = Counter(code for one in every for code in set(one.findings))
        yield f"{np.sqrt(np.mean(np.square(pulls))):.2f}" if pulls else ""
        yield share(one.named for one in every)
        yield share(one.misnamed for one in every)
        yield ", ".join(f"`{code}` {n / len(every):.0%}" for code, n in codes.most_common())


def row(name, geometry, by_fit, details):
    situation = SITUATIONS[name]
    label = name.replace("_", " ") + (f", {geometry}" if geometry else "")
    expected = f"`{situation.finding}`" if situation.finding else situation.kind
    sides = [cell for scores in by_fit.values() for cell in cells(situation, scores, details)]
    return [label, expected, *sides]


def total(kind, fit, scores):
    """A fit is as expected if it has the situation's finding, or none where there is none."""
    met = sum(code in one.findings if code else not one.findings for code, one in scores)
    wrong = [one.silent for _, one in scores]
    channels = sum(one.channels for _, one in scores)
    counts = len(scores), met, np.count_nonzero(wrong)
    return [kind, fit, *(f"{count:,}" for count in counts), f"{sum(wrong):,} of {channels:,}"]


def parse():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = [*SITUATIONS, "all-clean", "all-hard", "all-fault"]
    parser.add_argument("situations", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--geometries", nargs="+", choices=GEOMETRIES, default=list(GEOMETRIES))
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--details", action="store_true", help=f"add {', '.join(DETAILS)}")
    parser.add_argument("--by-geometry", action="store_true", help="a row for each geometry")
    parser.add_argument("--backend", default="auto")
    arguments = parser.parse_args()
    if unknown := set(arguments.situations) - set(names):
        parser.error(f"no such situation: {', '.join(unknown)}")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    return arguments


def main():
    arguments = parse()
    cases = [
        (name, geometry, arguments.first_seed + seed)
        for name, situation in SITUATIONS.items()
        if not arguments.situations or {name, f"all-{situation.kind}"} & {*arguments.situations}
        for geometry in situation.geometries
        if geometry in arguments.geometries
        for seed in range(arguments.seeds)
    ]
    table, by_kind = defaultdict(lambda: defaultdict(lambda: defaultdict(list))), defaultdict(list)
    for (name, geometry, _), scores in zip(cases, run_all(cases, arguments), strict=True):
        for fit, score in scores.items():
            table[name, geometry * arguments.by_geometry][fit][geometry].append(score)
            by_kind[SITUATIONS[name].kind, fit].append((SITUATIONS[name].finding, score))

    header = ["situation", "expected"]
    for fit in arguments.fits:
        header += [f"{fit}: {COLUMNS[0]}", *COLUMNS[1:], *DETAILS * arguments.details]
    rows = [row(*key, by_fit, arguments.details) for key, by_fit in table.items()]
    show(f"Simulated situations; seeds for each geometry: {arguments.seeds}", header, rows)
    header = ["situations", "fit", "fits", "as expected", "with a wrong channel", "wrong channels"]
    show("In all", header, [total(*key, scores) for key, scores in by_kind.items()])


if __name__ == "__main__":
    main()
