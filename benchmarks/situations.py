"""Simulated situations that detectors meet: is the fit right, and does it say so when it is not?

python benchmarks/situations.py [SITUATION ...] [--by-geometry] [--seeds N]
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from common import show

import gpucal

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.situations.catalogue import SITUATIONS, simulate
from tests.situations.geometries import GEOMETRIES
from tests.situations.scoring import score

FITS = {"robust": {"robust": True, "errors": True}, "plain": {"errors": True}}
HEADER = ["situation", "error / oracle's", "ok", "ok but wrong", "pull", "findings (share of fits)"]


def scores(name, geometries, seeds, keywords):
    """For each geometry, a score for each seed. A fit that is refused has none."""
    found = {}
    for geometry in geometries:
        for seed in seeds:
            run = simulate(name, geometry, seed)
            try:
                found.setdefault(geometry, []).append(score(run, run.calibrate(**keywords)))
            except gpucal.NotDeterminableError as error:
                print(f"{name}, {geometry}, seed {seed}: {error}", file=sys.stderr)
    return {geometry: some for geometry, some in found.items() if some}


def row(label, kind, by_geometry):
    """The error is that of the worst geometry; the rest is over all fits."""
    every = [one for some in by_geometry for one in some]
    ratios = [
        np.sqrt(sum(one.error**2 for one in some) / sum(one.oracle**2 for one in some))
        for some in by_geometry
    ]
    pulls = [one.pull for one in every if one.ok]
    codes = Counter(code for one in every for code in set(one.findings))
    return [
        label.replace("_", " "),
        "" if kind == "fault" else f"{max(ratios):.2f}",
        f"{np.mean([one.ok / one.channels for one in every]):.0%}",
        f"{np.mean([one.silent / one.channels for one in every]):.1%}",
        f"{np.sqrt(np.mean(np.square(pulls))):.2f}" if pulls else "",
        ", ".join(f"`{code}` {count / len(every):.0%}" for code, count in codes.most_common()),
    ]


def rows(arguments, keywords, clean):
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name, situation in SITUATIONS.items():
        if arguments.situations and not {name, f"all-{situation.kind}"} & {*arguments.situations}:
            continue
        geometries = [one for one in arguments.geometries if one in situation.geometries]
        found = scores(name, geometries, seeds, keywords)
        if situation.kind == "clean":
            clean += [bool(one.findings) for some in found.values() for one in some]
        if arguments.by_geometry:
            yield from (row(f"{name}, {key}", situation.kind, [found[key]]) for key in found)
        elif found:
            yield row(name, situation.kind, found.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = [*SITUATIONS, "all-clean", "all-hard", "all-fault"]
    parser.add_argument("situations", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--geometries", nargs="+", choices=GEOMETRIES, default=list(GEOMETRIES))
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--by-geometry", action="store_true", help="a row for each geometry")
    parser.add_argument("--backend", default="auto")
    arguments = parser.parse_args()
    if unknown := set(arguments.situations) - set(names):
        parser.error(f"no such situation: {', '.join(unknown)}")
    for fit in arguments.fits:
        clean, keywords = [], FITS[fit] | {"backend": arguments.backend}
        show(" ".join(f"--{flag}" for flag in FITS[fit]), HEADER, rows(arguments, keywords, clean))
        if clean:
            print(f"\n{sum(clean)} of {len(clean)} clean fits have a finding.")


if __name__ == "__main__":
    main()
