"""Whole events: speed beside within-py, accuracy under noise hits, and memory. All simulated."""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import race, show
from process import GPUCAL, measure

import gpucal

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.events import flashes, level, showers
from tests.samples import rms

PLANE = {"events": True, "event_slopes": "x,y"}
FILE_HITS = 2_000_000


def by_within(events):
    import within

    table, channels = events.table, len(events.truth)
    channel, event = (table[name].astype(np.uint32) for name in ("channel", "event"))
    design = np.asfortranarray(np.column_stack([channel, event]))
    if events.places:
        slopes = [table[name] for name in events.places]
        design = [within.Effect(channel, True), within.Effect(event, True, slopes=slopes)]
    return level(within.solve(design, table["time"]).x[:channels], events.places)


def speed(arguments):
    rows = []
    for name, events in {
        "flashes of 200, 5,000 channels": flashes(5000, 10_000, (200, 200), noise=1),
        "showers of 50, 2,500 channels": showers(50, 40_000, (50, 50), noise=1),
    }.items():
        keywords = (PLANE if events.places else {"events": True}) | {"backend": "cpu"}
        times, found = race(
            {
                "gpucal": lambda e=events, k=keywords: gpucal.calibrate(e.table, **k).offsets,
                "within": lambda e=events: by_within(e),
            },
            arguments.rounds,
        )
        figures = [f"{seconds:.3f}" for seconds in times.values()]
        figures.append(f"{times['within'] / times['gpucal']:.1f}")
        figures.append(f"{1e3 * np.abs(found['gpucal'] - found['within']).max():.3f}")
        rows.append((name, *figures, *(f"{rms(one - events.truth):.4f}" for one in found.values())))
    header = "2 million hits", "gpucal, s", "within-py, s", "ratio", "largest difference, ps"
    show("Speed", (*header, "gpucal from truth, ns", "within-py from truth, ns"), rows)


def noise(arguments):
    """Noise hits that replace a shower's own, and others that fall anywhere in the array."""
    rows = []
    for name in "within the shower", "anywhere":
        misses, pulls, ok = [], [], []
        for seed in range(arguments.seeds):
            events = showers(20, 10_000, (4, 60), noise=1, seed=seed)
            noisy, is_true = events.with_noise_hits(0.05, seed=seed)
            if name == "anywhere":
                random = np.random.default_rng(seed)
                channel = np.where(
                    is_true, events.table["channel"], random.integers(400, size=len(is_true))
                )
                noisy = noisy.plus(
                    channel=channel, **{k: v[channel] for k, v in events.places.items()}
                )
            result = gpucal.calibrate(noisy.table, **PLANE, robust=True, errors=True)
            ideal = gpucal.calibrate(events.rows(is_true).table, **PLANE)
            misses.append([rms(each.offsets - events.truth) for each in (result, ideal)])
            pulls.append((result.offsets - events.truth) / result.errors)
            ok.append(result.status == "ok")
        robust, ideal = np.sqrt(np.mean(np.square(misses), axis=0))
        rows.append((name, f"{robust / ideal:.3f}", f"{rms(pulls):.2f}", f"{np.mean(ok):.1%}"))
    header = "5% noise hits", "error / least squares on true hits", "pulls", "`ok`"
    show(f"Showers of 4 to 60 hits on 400 channels, {arguments.seeds} seeds", header, rows)


def write(path, run):
    events = showers(50, FILE_HITS // 50, (50, 50), noise=1, run=run)
    pq.write_table(pa.table(events.table), path)


def memory(arguments):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{run}.parquet") for run in range(arguments.hits // FILE_HITS)]
        # Written elsewhere, because a child's peak memory starts at its parent's.
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            list(pool.map(write, paths, range(len(paths))))
        command = *GPUCAL, "calibrate", *paths, "-o", Path(folder, "offsets.csv"), "--events"
        found = measure(*command, "--event-slopes", "x,y")
    row = f"{len(paths) * FILE_HITS:,}", f"{found[0]:.0f}", f"{found[1]:.2f}"
    show("Showers with two slopes, from Parquet", ("hits", "s", "peak GB"), [row])


def main():
    studies = {study.__name__: study for study in (memory, speed, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--hits", type=int, default=100_000_000, help="for the study of memory")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
