"""Small detectors and hits, written out by hand."""

from pathlib import Path

import numpy as np

from gpucal._detectors.build import Matching
from gpucal._reading.options import ReadOptions

EXAMPLES = Path(__file__).parents[2] / "examples"
C = 299.792458

# Fibres along z are 3x + y, along y 12 + 5x + z, and along x 32 + 5y + z.
SFGD = {
    "kind": "sfgd", "cubes": [4, 3, 5], "pitch": 10, "speed": 100,
    "readout_x": "low", "readout_y": "high", "readout_z": "low",
}  # fmt: skip
# Bars lie at -150, -50, 50 and 150 mm. The channel is 4 * plane + bar.
BARS = {
    "kind": "bars", "planes": 3, "bars": 4, "angles": [0, 90], "pitch": 100, "length": 400,
    "speed": 200, "readout": "low",
}  # fmt: skip
# Bars 0 and 1 lie at x = -150 and 150, 1200 above bars 2 and 3. The walls' bars 4 and 5 are level.
TOF = {
    "kind": "tof", "length": 1000, "pitch": 300, "speed": 100, "direction": "-y",
    "panel": [
        {"bars": 2, "centre": [0, 1200, 0], "along": "z", "across": "x"},
        {"bars": 2, "centre": [0, 0, 0], "along": "z", "across": "x"},
        {"bars": 1, "centre": [-500, 600, 0], "along": "z", "across": "y"},
        {"bars": 1, "centre": [500, 600, 0], "along": "z", "across": "y"},
    ],
}  # fmt: skip


def one_event(channel, time=None, **others):
    time = np.zeros(len(channel)) if time is None else time
    columns = {"event": [7] * len(channel), "channel": channel, "time": time, **others}
    return {name: np.array(values) for name, values in columns.items()}


def match(hits, detector=None, reading=None, **how):
    """The pairs' columns and the summary."""
    matching = Matching(hits, ReadOptions(detector=detector, **how, **reading or {}))
    blocks = [block.table.in_ns() for block in matching.run(list)]
    summary = matching.summary()
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}, summary


def by_channels(table, *names):
    """The named columns of each pair, under its two channels."""
    channels = zip(table["ch1"].tolist(), table["ch2"].tolist(), strict=True)
    return {pair: tuple(table[name][row] for name in names) for row, pair in enumerate(channels)}
