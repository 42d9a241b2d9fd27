"""One small table of pairs, what reading it must give, and small calibrations."""

from types import SimpleNamespace

import numpy as np

from gpucal import Calibration
from gpucal._data.channels import as_channels
from gpucal._reading.hits import HitSource

PAIRS = {
    "ch1": np.array([1, 2, 30, 4]),
    "ch2": np.array([2, 30, 1, 1]),
    "t1": np.array([1010.5, 20011.125, 3.5, 17.0]),
    "t2": np.array([1007.25, 20015.5, 2.75, 19.5]),
    "s12": np.array([0.5, -1.25, 0.125, 0.0]),
}
ROWS = [(1, 2, 2.75), (2, 30, -3.125), (30, 1, 0.625), (4, 1, -2.5)]
EPOCH = 1_800_000_000_000_000_001


def rows_of(pairs):
    ids = pairs.channels
    columns = ids[pairs.first], ids[pairs.second], pairs.delta
    return list(zip(*(column.tolist() for column in columns), strict=True))


def read_hits(sources, options, need=(), want=()):
    """All columns, and each hit's input."""
    hits = HitSource(sources, options, need, want)
    places, batches = zip(*hits.held(), strict=True)
    return SimpleNamespace(
        columns={name: np.concatenate([each[name] for each in batches]) for name in batches[0]},
        source=np.repeat(places, [len(each["time"]) for each in batches]),
        dropped=hits.dropped,
        warnings=tuple(hits.warnings),
    )


def as_text(delimiter=",", columns=PAIRS):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def calibration_of(channels, offsets, **fields):
    dead = np.isnan(offsets)
    return Calibration(
        channels=as_channels(channels),
        offsets=np.array(offsets, float),
        pairs=np.full(len(dead), 9),
        groups=np.where(dead, -1, 0),
        status=np.where(dead, "dead", "ok"),
        **fields,
    )
