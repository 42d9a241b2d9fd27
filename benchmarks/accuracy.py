"""Distance from the truth in simulations and, given the measured data, from its own constants."""

import argparse
from pathlib import Path

import numpy as np
from common import show

import gpucal

FITS = {
    "plain means": {},
    "`--robust`": {"robust": True},
    "`--robust --walk shared`": {"robust": True, "walk": "shared"},
    "`--robust --walk channel`": {"robust": True, "walk": "channel"},
}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def distance(result, folder, share=1):
    error = share * result.offsets - gpucal.load(folder / "reference.csv").correction(
        result.channels
    )
    means = np.bincount(result.groups, error) / np.bincount(result.groups)
    return f"{rms(error - means[result.groups]):.2f}"


def measured(data):
    arca, hisparc = data / "km3net-arca", data / "hisparc-501"
    laboratory = np.loadtxt(arca / "reference_walk.csv", delimiter=",", skiprows=1)[:, 1]
    charges = np.arange(10, 31)
    for name, fit in FITS.items():
        result = gpucal.calibrate(arca / "pairs.parquet", **fit)
        if "walk" in fit:
            miss = result.walk(charges) - result.walk([25]) - laboratory[charges] + laboratory[25]
            yield name, distance(result, arca), f"{np.abs(miss).max():.2f}", "no charges"
            continue
        station = gpucal.calibrate(hisparc / "pairs.csv", **fit)
        if not fit:
            yield "no calibration", distance(result, arca, 0), "", distance(station, hisparc, 0)
        yield name, distance(result, arca), "", distance(station, hisparc)


def background():
    for share in 0, 0.1, 0.7:
        toy = gpucal.simulate("sfgd", accidentals=share)
        results = (gpucal.calibrate(toy.pairs, robust=robust) for robust in (False, True))
        yield f"{share:.0%}", *(f"{1e3 * rms(r.offsets - toy.truth.offsets):.1f}" for r in results)


def toy(kind, pairs):
    def make(seed, accidentals):
        made = gpucal.simulate(kind, pairs=pairs, accidentals=accidentals, seed=seed)
        return made.pairs, made.truth.offsets

    return make


def chain(seed, accidentals):
    random, link = np.random.default_rng(seed), np.repeat(np.arange(199), 50)
    truth = random.uniform(-1, 1, 200)
    delta = truth[link] - truth[link + 1] + random.normal(0, 0.35, len(link))
    stray = random.random(len(link)) < accidentals
    delta[stray] = random.uniform(-100, 100, stray.sum())
    return gpucal.Pairs(link, link + 1, delta, 0 * delta, 0), truth - truth.mean()


def pull_width(make, runs, robust):
    def pulls(pairs, truth):
        result = gpucal.calibrate(pairs, errors=True, robust=robust, backend="numba")
        return (result.offsets - truth) / result.errors

    return f"{rms([pulls(*make(seed, 0.1 * robust)) for seed in range(runs)]):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of km3net-arca and hisparc-501")
    if data := parser.parse_args().data:
        header = "fit", "ARCA offsets", "ARCA walk curve", "HiSPARC offsets"
        show("Measured data, ns", header, list(measured(data)))
    show("Toy SuperFGD, ps RMS", ("accidentals", "plain means", "`--robust`"), list(background()))
    cases = (
        ("toy SuperFGD, 150,000 pairs", toy("sfgd", 150_000), 10),
        ("toy ToF, 20,000 pairs", toy("tof", 20_000), 60),
        ("chain of 200, 50 pairs a link", chain, 200),
    )
    rows = [
        (name, n, pull_width(make, n, False), pull_width(make, n, True)) for name, make, n in cases
    ]
    show("Pull widths", ("simulation", "runs", "plain means", "`--robust`, 10% accidentals"), rows)
    summary = gpucal.calibrate(
        gpucal.simulate("sfgd", alternate_ends=True).pairs, fit_speed=True
    ).summary
    print(f"\nFitted speed, true 167: {summary['speed']:.2f} ± {summary['speed_error']:.2f} mm/ns")


if __name__ == "__main__":
    main()
