"""The fits that speed.py times. Each is a name, a table of pairs and the fit's keywords."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from common import COLUMNS, chain, linked, superfgd

import gpucal

SIZES = 300_000, 1_000_000, 2_000_000, 4_000_000, 10_000_000
WITH_CHARGES = (*COLUMNS, "q1", "q2")
ROBUST_WALK = {"robust": True, "walk": "shared"}


def plain(arguments):
    for pairs in arguments.pairs or SIZES:
        yield f"{pairs:,}", _numbered_densely(superfgd(pairs)), {}


def robust(arguments):
    for pairs in arguments.pairs or SIZES:
        yield f"{pairs:,}", superfgd(pairs, accidentals=0.1), {"robust": True}


def geometries(arguments):
    for pairs in arguments.pairs or (SIZES[1], SIZES[-1]):
        random = np.random.default_rng(1)
        tof = gpucal.simulate("tof", size=(20, 18, 20, 20, 20, 20), pairs=pairs).table
        yield f"ToF, 118 channels; {pairs:,}", {name: tof[name] for name in COLUMNS}, {}
        module, tube = random.integers(1800, size=pairs) * 31, random.integers(31, size=pairs)
        partner = (tube + random.integers(1, 31, pairs)) % 31
        yield f"1,800 groups of 31; {pairs:,}", linked(module + tube, module + partner), {}
        yield f"chain of 2,000; {pairs:,}", chain(pairs), {}


def options(arguments):
    for pairs in arguments.pairs or SIZES[-1:]:
        table = superfgd(pairs, (*WITH_CHARGES, "event"))
        some = {name: table[name] for name in COLUMNS}
        sparse = {name: table[name] * 1_000_003 + 2**40 for name in ("ch1", "ch2")}
        yield f"sparse 64-bit IDs; {pairs:,}", some | sparse, {}
        yield f"with events; {pairs:,}", some | {"event": table["event"]}, {}
        yield f"`--errors`; {pairs:,}", some | {"event": table["event"]}, {"errors": True}
        walked = {f"t{n}": table[f"t{n}"] + 10 / np.sqrt(table[f"q{n}"]) for n in (1, 2)}
        table = {name: table[name] for name in WITH_CHARGES} | walked
        yield f"`--walk shared`; {pairs:,}", table, {"walk": "shared"}


def boards(arguments):
    detector = {"size": (192, 56, 182), "board_spread": 1.17, "channel_spread": 0.25}
    made = gpucal.simulate("sfgd", **detector, smearing=1.36, pairs=300_000)
    keywords = {"map": made.map, "levels": "crate,slot"}
    yield "`--levels`; 300,000", _some_of(made.table), keywords
    made = gpucal.simulate(
        "sfgd", **detector, smearing=1.36, pairs=100_000, runs=100, jumps=20, drift=2.0
    )
    yield "`--by`; 100 runs of 100,000", _some_of(made.table, "run"), keywords | {"by": "run"}


def measured(arguments):
    if not arguments.data:
        return
    yield "KM3NeT/ARCA", _from_file(arguments.data / "km3net-arca/pairs.parquet"), ROBUST_WALK
    reading = ["--window", "500", "--time-unit", "1.5625ns", "--column", "channel=dcol"]
    with tempfile.TemporaryDirectory() as folder:
        hits, pairs = arguments.data / "timepix3/hits.parquet", Path(folder, "pairs.parquet")
        command = [sys.executable, "-m", "gpucal", "pairs", hits, *reading, "-o", pairs]
        subprocess.run(command, check=True, capture_output=True)
        yield "Timepix3's double columns", _from_file(pairs), ROBUST_WALK


def _numbered_densely(table):
    """As the SciPy script needs them, where some channels are in no pair."""
    numbers = np.unique([table["ch1"], table["ch2"]], return_inverse=True)[1].reshape(2, -1)
    return table | {"ch1": numbers[0], "ch2": numbers[1]}


def _some_of(table, *more):
    return {name: table[name] for name in (*COLUMNS, "event", *more)}


def _from_file(path):
    table = pq.read_table(path)
    names = [name for name in (*WITH_CHARGES, "event") if name in table.schema.names]
    return {name: table[name].to_numpy() for name in names}
