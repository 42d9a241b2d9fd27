"""Relative gains: the same solve, on the logarithm of each pair's charge ratio."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Progress, no_progress
from gpucal._data.calibration import Calibration
from gpucal._data.pairs import PackedPairs
from gpucal._jobs.calibrate import fit_source
from gpucal._jobs.source import Source
from gpucal._solver.settings import GAIN_TOL, Settings


def gain(
    pairs: Any,
    *,
    attenuation: float | None = None,
    fit_attenuation: bool = False,
    backend: str = "auto",
    tol: float = GAIN_TOL,
    max_iterations: int = Settings.max_iterations,
    reference: Mapping[Any, float] | None = None,
    robust: bool = False,
    errors: bool = False,
    balance: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = no_progress,
    **reading: Any,
) -> Calibration:
    """Find each channel's gain from ``q1, q2``: corrected charge = charge / ``result.gains``.

    The model is q = gain · light · exp(−d / attenuation). The gains of a group have geometric
    mean one, unless ``reference`` holds some at given gains.
    """
    if attenuation is not None and (fit_attenuation or not 0 < attenuation < math.inf):
        raise InputError("give either a positive attenuation length or --fit-attenuation")
    if not all(value > 0 for value in (reference or {}).values()):
        raise InputError("a reference gain must be positive")
    settings = Settings(
        tol=tol,
        max_iterations=max_iterations,
        reference={channel: math.log(value) for channel, value in (reference or {}).items()},
        robust=robust,
        errors=errors,
        balance=balance,
        fit_speed=fit_attenuation,
    )
    need = ("q1", "q2") + ("d1", "d2") * (fit_attenuation or attenuation is not None)
    source = Source.of(pairs, reading, need, (*settings.helpful_columns, "t1", "t2", "s12"))
    source = replace(source, transform=partial(_log_ratios, attenuation=attenuation))
    result = fit_source(source, settings, None, "gain", backend, workers, scheduler, progress)
    return replace(result, settings={**result.settings, "attenuation": attenuation})


def _log_ratios(pairs: PackedPairs, attenuation: float | None) -> PackedPairs:
    positive = (pairs.columns["q1"] > 0) & (pairs.columns["q2"] > 0)
    pairs = pairs.keep(positive, "charge not positive")
    columns = pairs.columns
    ratio = np.log(np.divide(columns["q1"], columns["q2"], dtype=np.float64))
    if attenuation is not None:
        ratio += np.subtract(columns["d1"], columns["d2"], dtype=np.float64) / attenuation
    # Small whole charges are often equal, and a robust peak must not lock on to those ties.
    some = columns["q1"][:10_000]
    tick = 2 / float(np.median(some)) if len(some) and not (some % 1).any() else 0.0
    columns = columns | {"s12": np.broadcast_to(0.0, len(pairs))}
    return replace(pairs, delta=ratio, tick=tick, columns=columns)
