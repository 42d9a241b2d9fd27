"""Simulated pairs or hits, with the offsets that went into them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats
from gpucal._data.calibration import Calibration, with_intervals
from gpucal._data.intervals import Intervals
from gpucal._formats.table import PathName
from gpucal._jobs.pairs import Pairs
from gpucal._simulation.array import ArrayModel
from gpucal._simulation.bars import BarsModel
from gpucal._simulation.electronics import Electronics, true_stretches
from gpucal._simulation.model import Model
from gpucal._simulation.readout import Readout
from gpucal._simulation.sfgd import SfgdModel
from gpucal._simulation.tof import TofModel

_MODELS: dict[str, Callable[..., Model]] = {
    "sfgd": SfgdModel,
    "tof": TofModel,
    "bars": BarsModel,
    "array": ArrayModel,
}
_OFFSETS = ("uniform", "gaussians", "boards")
_MAX_ROWS = 2_000_000_000
_MAX_RUNS = 100_000
_CHANNELS = ("ch1", "ch2", "channel")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A ``table`` of pairs or hits, its ``truth`` and ``map``, and the ``detector`` file's keys."""

    table: dict[str, Array]
    truth: Calibration
    detector: dict[str, Any]
    # The columns channel, crate and slot; and for an array x and y.
    map: dict[str, Array]


def pairs_of(simulation: Simulation) -> Pairs:
    by = "run" if "run" in simulation.table else None
    if not simulation.detector:
        raise InputError("an array gives hits and no pairs: fit its table with events=True")
    if "ch1" not in simulation.table:
        from gpucal._jobs.build_pairs import build_pairs

        return build_pairs(simulation.table, detector=simulation.detector, by=by)
    if by:
        from gpucal._jobs.read_pairs import read_pairs

        return read_pairs(simulation.table, by=by)
    return Pairs(**simulation.table)  # type: ignore[arg-type]


def simulate(
    kind: str,
    *,
    size: Sequence[int] | None = None,
    pairs: int | None = None,
    hits: bool = False,
    events: int | None = None,
    offsets: str = "uniform",
    spread: float = 1.0,
    smearing: float | None = None,
    accidentals: float = 0.0,
    accidental_window: float = 100.0,
    dead: float = 0.0,
    seed: int = 0,
    run: int = 0,
    alternate_ends: bool = False,
    cosmic: bool = False,
    tracker: bool = False,
    map: PathName | None = None,
    crate_spread: float | None = None,
    board_spread: float | None = None,
    channel_spread: float | None = None,
    runs: int | None = None,
    jumps: int = 0,
    jump_size: float = 1.25,
    drift: float = 0.0,
) -> Simulation:
    """Simulate ``pairs`` of an "sfgd", "tof" or "bars" detector, or the ``hits`` of ``events``.

    An "array" gives the hits of air showers. Times are in ns. ``seed`` fixes the detector (its
    offsets and dead channels), and each ``run`` is an independent sample of events on it. With
    ``runs``, there are so many of that size, and boards may jump or drift between them. See
    docs/simulation.md for the rest.
    """
    map_path = None if map is None else Path(map)
    model = _model(
        kind, size=size, alternate_ends=alternate_ends, cosmic=cosmic, tracker=tracker, map=map_path
    )
    hits = hits or (model.has_only_hits and pairs is None)
    if (pairs if hits else events) is not None or (tracker and not hits):
        raise InputError("events and tracker go with hits, and a number of pairs goes without")
    if offsets not in _OFFSETS:
        raise InputError(f"offsets must be one of {', '.join(_OFFSETS)}, but is {offsets!r}")
    smearing = model.smearing if smearing is None else smearing
    pairs, events = 300_000 if pairs is None else pairs, 20_000 if events is None else events
    _require_within(1, _MAX_ROWS, pairs=pairs, events=events)
    if pairs % 1 or events % 1:
        raise InputError("pairs and events must be whole numbers")
    pairs, events = int(pairs), int(events)  # 1e6 is a float
    _require_within(0, 1e9, spread=spread, smearing=smearing, accidental_window=accidental_window)
    _require_within(0, 0.99, accidentals=accidentals, dead=dead)
    _require_within(0, 2**64, seed=seed, run=run)
    spreads = {"crate": crate_spread, "board": board_spread, "channel": channel_spread}
    by_level = {level: value for level, value in spreads.items() if value is not None}
    if by_level and (offsets, spread) != ("uniform", 1.0):
        raise InputError("give offsets and spread, or the spreads of crates, boards and channels")
    _require_within(0, 1e9, **{f"{level}_spread": value for level, value in by_level.items()})
    _require_within(-1e9, 1e9, jump_size=jump_size, drift=drift)
    _require_within(0, _MAX_ROWS, jumps=jumps)
    if runs is not None:
        _require_within(1, _MAX_RUNS, runs=runs)
        _require_within(0, 2**31 - runs, run=run)
    if (jumps or drift) and (runs or 1) < 2:
        raise InputError("jumps and drift happen between runs: give at least two runs")

    random, count = np.random.default_rng([seed, 0]), len(model.channels)
    electronics = Electronics.of(model.channels, map_path)
    if by_level:
        delays = electronics.delays(random, **dict.fromkeys(spreads, 0.0) | by_level)
    else:
        delays = spread * _unit_offsets(offsets, electronics.board, random)
    live = random.permutation(count) >= int(dead * count)
    delays -= model.unseen(delays, live)
    shifts = electronics.changes(
        np.random.default_rng([seed, 2]),
        runs=runs or 1,
        jumps=jumps,
        jump_size=jump_size,
        drift=drift,
    )

    rows = np.flatnonzero(live)[np.argsort(model.channels[live])]
    stretches = true_stretches(delays[rows], electronics.board[rows], shifts)
    tables, seen = [], np.zeros(len(rows), np.int64)
    for number, shift in enumerate(shifts):
        readout = Readout(
            model=model,
            random=np.random.default_rng([seed, 1, run + number]),
            delays=delays + shift[electronics.board],
            live=live,
            smearing=smearing,
            accidentals=accidentals,
            window=accidental_window,
        )
        table = readout.hits(int(events)) if hits else readout.pairs(int(pairs))
        if not hits:
            counts = sum(np.bincount(table[name], minlength=count)[rows] for name in _CHANNELS[:2])
            stretches.pairs[stretches.find(np.arange(len(rows)), number)] += counts
            seen += counts
        if map_path:
            table |= {name: model.channels[table[name]] for name in _CHANNELS if name in table}
        tables.append(table)
        if runs and not number:
            check_memory(runs * len(table["event"]), 8 * len(table) + 12, "rows", "make fewer runs")

    truth = Calibration(
        channels=model.channels[rows],
        offsets=delays[rows],
        pairs=seen,
        groups=np.zeros(len(rows), np.int64),
        status=np.full(len(rows), "ok"),
        settings={"simulated": kind, "offsets": offsets, "spread": spread, "seed": seed}
        | {f"{level}_spread": value for level, value in by_level.items()},
    )
    if runs:
        numbers = run + np.arange(runs)
        truth = with_intervals(truth, Intervals("run", numbers, numbers), stretches)
        table = _series(tables, numbers)
    return Simulation(table, truth, model.description, {**electronics.table, **model.places})


def _series(tables: list[dict[str, Array]], runs: Array) -> dict[str, Array]:
    """One table with a column ``run``, whose events count on from run to run."""
    events = 0
    for table, run in zip(tables, runs, strict=True):
        table["event"] += events
        table["run"] = np.full(len(table["event"]), run, np.int32)
        events = int(table["event"].max(initial=events)) + 1
    return {name: np.concatenate([t.pop(name) for t in tables]) for name in list(tables[0])}


def _model(kind: str, **options: Any) -> Model:
    if kind not in _MODELS:
        raise InputError(f"kind must be one of {', '.join(_MODELS)}, but is {kind!r}")
    given = {name: v for name, v in options.items() if v is not None and v is not False}
    for name in given.keys() - signature(_MODELS[kind]).parameters.keys():
        raise InputError(f"{name} does not apply to a detector of kind {kind}")
    return _MODELS[kind](**given)


def _require_within(least: float, greatest: float, **values: float) -> None:
    for name, value in values.items():
        if not least <= value <= greatest:
            raise InputError(f"{name} must be from {least:g} to {greatest:g}, but is {value}")


def _unit_offsets(shape: str, board: Array, random: np.random.Generator) -> Floats:
    count = len(board)
    if shape == "uniform":
        return random.uniform(-1, 1, count)
    if shape == "gaussians":
        return random.normal(random.choice([-1.0, 1.0], count))
    return np.asarray(random.normal(random.normal(size=board.max() + 1)[board], 0.2))
