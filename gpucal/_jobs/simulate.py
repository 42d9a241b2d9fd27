"""Simulated pairs or hits, with the offsets that went into them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.calibration import Calibration
from gpucal._jobs.pairs import Pairs
from gpucal._simulation.bars import BarsModel
from gpucal._simulation.model import Model
from gpucal._simulation.readout import Readout
from gpucal._simulation.sfgd import SfgdModel
from gpucal._simulation.tof import TofModel

_MODELS: dict[str, Callable[..., Model]] = {"sfgd": SfgdModel, "tof": TofModel, "bars": BarsModel}
_OFFSETS = ("uniform", "gaussians", "boards")
_MAX_ROWS = 2_000_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A ``table`` of pairs or hits, the ``truth``, and the keys of the ``detector`` file."""

    table: dict[str, Array]
    truth: Calibration
    detector: dict[str, Any]

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs; simulated hits are matched as ``gpucal pairs`` would."""
        if "ch1" in self.table:
            return Pairs(**self.table)  # type: ignore[arg-type]
        from gpucal._jobs.build_pairs import build_pairs

        return build_pairs(self.table, detector=self.detector)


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
) -> Simulation:
    """Simulate ``pairs`` of an "sfgd", "tof" or "bars" detector, or the ``hits`` of ``events``.

    Times are in ns. ``seed`` fixes the detector (its offsets and dead channels), and each ``run``
    is an independent sample of events on it. See docs/simulation.md for the rest.
    """
    model = _model(kind, size=size, alternate_ends=alternate_ends, cosmic=cosmic, tracker=tracker)
    if (pairs if hits else events) is not None or (tracker and not hits):
        raise InputError("events and tracker go with hits, and a number of pairs goes without")
    if offsets not in _OFFSETS:
        raise InputError(f"offsets must be one of {', '.join(_OFFSETS)}, but is {offsets!r}")
    smearing = model.smearing if smearing is None else smearing
    pairs, events = 300_000 if pairs is None else pairs, 20_000 if events is None else events
    _require_within(1, _MAX_ROWS, pairs=pairs, events=events)
    _require_within(0, 1e9, spread=spread, smearing=smearing, accidental_window=accidental_window)
    _require_within(0, 0.99, accidentals=accidentals, dead=dead)
    _require_within(0, 2**64, seed=seed, run=run)

    random, count = np.random.default_rng([seed, 0]), len(model.channels)
    delays = spread * _unit_offsets(offsets, count, random)
    live = random.permutation(count) >= int(dead * count)
    delays -= delays[live].mean()
    random = np.random.default_rng([seed, 1, run])
    readout = Readout(model, random, delays, live, smearing, accidentals, accidental_window)
    table = readout.hits(int(events)) if hits else readout.pairs(int(pairs))

    rows = np.flatnonzero(live)[np.argsort(model.channels[live])]
    seen = np.zeros(count, np.int64)
    for name in () if hits else ("ch1", "ch2"):
        seen += np.bincount(table[name], minlength=count)
    truth = Calibration(
        channels=model.channels[rows],
        offsets=delays[rows],
        pairs=seen[rows],
        groups=np.zeros(len(rows), np.int64),
        status=np.full(len(rows), "ok"),
        settings={"simulated": kind, "offsets": offsets, "spread": spread, "seed": seed},
    )
    return Simulation(table, truth, model.description)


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


def _unit_offsets(shape: str, count: int, random: np.random.Generator) -> Floats:
    if shape == "uniform":
        return random.uniform(-1, 1, count)
    if shape == "gaussians":
        return random.normal(random.choice([-1.0, 1.0], count))
    board = np.arange(count) // np.clip(count // 16, 1, 256)
    return np.asarray(random.normal(random.normal(size=board[-1] + 1)[board], 0.2))
