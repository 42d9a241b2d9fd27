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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of km3net-arca and hisparc-501")
    if data := parser.parse_args().data:
        header = "fit", "ARCA offsets", "ARCA walk curve", "HiSPARC offsets"
        show("Measured data, ns", header, list(measured(data)))
    show("Toy SuperFGD, ps RMS", ("accidentals", "plain means", "`--robust`"), list(background()))
    summary = gpucal.calibrate(
        gpucal.simulate("sfgd", alternate_ends=True).pairs, fit_speed=True
    ).summary
    print(f"\nFitted speed, true 167: {summary['speed']:.2f} ± {summary['speed_error']:.2f} mm/ns")


if __name__ == "__main__":
    main()
