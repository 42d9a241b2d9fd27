"""A small detector of crates and boards, whose true offsets may change from run to run."""

import numpy as np

from tests.samples import centred, rms

CRATES, SLOTS, WIDTH = 3, 8, 16
SIZE = CRATES * SLOTS * WIDTH
CHANNEL = np.arange(SIZE)
BOARD = CHANNEL // WIDTH
MAP = {"channel": CHANNEL, "crate": BOARD // SLOTS, "slot": BOARD % SLOTS}
LEVELS = {"map": MAP, "levels": "crate,slot"}


def true_offsets(seed=0, crates=0.0, boards=1.2, channels=0.25):
    random = np.random.default_rng([seed, 1])
    parts = (crates, MAP["crate"]), (boards, BOARD), (channels, CHANNEL)
    return sum(random.normal(0, spread, unit.max() + 1)[unit] for spread, unit in parts)


def pairs(truth, count, seed=0, noise=1.0, accidentals=0.0):
    """``truth`` has a row for each run, if there are runs. ``noise`` is that of Δ."""
    random, runs = np.random.default_rng([seed, 2]), np.atleast_2d(truth)
    size, run = runs.shape[1], np.repeat(np.arange(len(runs)), count)
    ch1 = random.integers(size, size=len(run))
    ch2 = (ch1 + random.integers(1, size, len(run))) % size
    t2 = random.uniform(0, 1e6, len(run))
    apart = runs[run, ch1] - runs[run, ch2] + random.normal(0, noise, len(run))
    apart = np.where(
        random.random(len(run)) < accidentals, random.uniform(-50, 50, len(run)), apart
    )
    return {"ch1": ch1, "ch2": ch2, "t1": t2 + apart, "t2": t2, "s12": 0 * t2, "run": run}


def misses(result, truth):
    return centred(result.offsets - truth[result.channels], result.groups)


def error(result, truth):
    return rms(misses(result, truth))


def findings(result):
    return {finding["code"]: finding for finding in result.summary["findings"]}
