"""Do validate and compare name planted faults, and nothing else? All pairs are simulated.

python benchmarks/culprits.py [--seeds N]

After a calibration of 4,096 channels, a board of 256 moves, 32 channels die and one gets 2.5 ns
of jitter. An answer is exact if it names those channels, each in one piece, and no other.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from common import show

import gpucal

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.faults import blamed, delayed, jittering, without

TOY = {"size": (48, 16, 52), "pairs": 300_000, "smearing": 0.5, "board_spread": 1.0}


def trial(seed):
    """For each case and way of asking, whether the answer was exact."""
    monday, tuesday = (gpucal.simulate("sfgd", seed=seed, run=run, **TOY) for run in (0, 1))
    old, random = gpucal.calibrate(monday.pairs, errors=True), np.random.default_rng(seed)
    board, dead, noisy = (256 * random.permutation(16)[:3] + [0, 64, 100]).tolist()
    board, dead = [*range(board, board + 256)], [*range(dead, dead + 32)]
    broken = jittering(without(tuesday.table, dead), noisy, 2.5, seed)
    planted = {"moved": [board], "silent": [dead], "noisy": [[noisy]]}
    cases = {
        "healthy": (tuesday.table, {}),
        "board moved by 2.5 ns": (delayed(broken, board, 2.5), planted),
        "board moved by five errors": (
            delayed(broken, board, 5 * np.median(old.errors[board])),
            planted,
        ),
    }
    for case, (pairs, expected) in cases.items():
        new = gpucal.calibrate(pairs, errors=True)
        for how, keywords in ("", {}), (" --map", {"map": monday.map, "levels": "crate,slot"}):
            for command, inputs in (gpucal.validate, (pairs, old)), (gpucal.compare, (old, new)):
                result = command(*inputs, **keywords)
                codes = [finding["code"] for finding in result.summary["findings"]]
                if not (is_exact := blamed(result) == expected and codes == list(expected)):
                    places = [one["where"] for one in result.summary["culprits"]]
                    print(f"seed {seed}, {case}, {command.__name__}{how}: {codes} {places}")
                yield (case, command.__name__ + how), is_exact


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, exact = parser.parse_args().seeds, Counter()
    for seed in range(seeds):
        for key, is_exact in trial(seed):
            exact[key] += is_exact
    cases, ways = (list(dict.fromkeys(part)) for part in zip(*exact, strict=True))
    rows = [(case, *(exact[case, way] for way in ways)) for case in cases]
    show(f"Exact answers of {seeds}", ("case", *ways), rows)


if __name__ == "__main__":
    main()
