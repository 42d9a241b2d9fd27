"""Relative gains: the same solve as for times, on the ratio of each pair's charges."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucal._backends.select import check_backend
from gpucal._base.errors import InputError, NotConvergedError
from gpucal._base.types import Progress, no_progress
from gpucal._checks.brightness import gains_by_brightness
from gpucal._checks.findings import Finding, reported
from gpucal._checks.sparks import outlying_charges
from gpucal._data.calibration import Calibration
from gpucal._data.pairs import PackedPairs
from gpucal._data.report_data import Layout
from gpucal._jobs.fit_summary import status_counts
from gpucal._jobs.fitting import fit_source
from gpucal._jobs.prior_knowledge import PriorKnowledge
from gpucal._jobs.provenance import with_paths
from gpucal._jobs.report_samples import with_charges, with_layout
from gpucal._jobs.running import Hardware
from gpucal._jobs.source import Source
from gpucal._jobs.strict import enforce
from gpucal._reading.settings import with_settings
from gpucal._solver.gains.charges import Charges, Guess
from gpucal._solver.gains.judge import judge_noise
from gpucal._solver.gains.noise import Counts, Ratios
from gpucal._solver.gains.steps import log_ratios, newton_step
from gpucal._solver.settings import GAIN_TOL, Settings

_Transform = Callable[[PackedPairs], PackedPairs]
_FIRST_ROWS = 1 << 19
_MOST_STEPS = 60


@with_settings(without=("events", "event_slopes", "speed", "s12"))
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
    strict: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = no_progress,
    **reading: Any,
) -> Calibration:
    """Find each channel's gain from ``q1, q2``: corrected charge = charge / ``result.gains``.

    The model is q = gain · light · exp(−d / attenuation). The gains of a group have geometric
    mean one, unless ``reference`` holds some at given gains. With ``strict``, any finding is an
    error.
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
    with ExitStack() as stack:
        check_backend(backend, here=scheduler is None)
        here = workers is None and scheduler is None
        if here or source.matches_hits:  # or every step would read or match them anew
            source = replace(source, input=source.load(progress), options=None)
        if not here:
            from gpucal._backends.cluster.connect import dask_client

            scheduler = stack.enter_context(dask_client(workers, scheduler))

        def fit(transform: _Transform, settings: Settings) -> Guess:
            pairs = replace(source, transform=transform)
            found = fit_source(
                pairs,
                settings,
                lambda _: PriorKnowledge(),
                "gain",
                Hardware(backend, None, scheduler),
                progress,
            )
            return Guess(found, found.summary.get("attenuation", attenuation))

        ratios = partial(log_ratios, attenuation=attenuation)
        guess = fit(ratios, replace(settings, robust=False, errors=False))
        noise = judge_noise(_sample(source, guess), robust)
        if noise is not None:
            step = partial(newton_step, noise=noise, start=guess, attenuation=attenuation)
            guess = _in_steps(fit, step, guess, settings)
        elif robust or errors:
            guess = fit(ratios, settings)
        sample = _sample(source, guess)
    result = guess.gains
    summary = {**result.summary, "tol": tol, "counting": isinstance(noise, Counts)}
    if noise is not None and robust:
        summary |= _robust_summary(noise, sample.lit())
    stored = {**result.settings, "tol": tol, "robust": robust, "attenuation": attenuation}
    result = replace(result, summary=summary, settings=stored)
    if result.converged and not isinstance(noise, Counts):
        result = _with_finding(result, gains_by_brightness(sample, result))
    elif result.converged and isinstance(noise, Counts) and not robust:
        sample = sample.select(noise.usable(sample.q1, sample.q2))
        result = _with_finding(result, outlying_charges(sample, noise, len(result.channels)))
    result = with_paths(with_charges(result, sample), map=None)
    return enforce(with_layout(result, Layout(detector=reading.get("detector"))), strict)


def _with_finding(result: Calibration, finding: Finding | None) -> Calibration:
    if finding is None:
        return result
    status = result.status.astype("U11")
    status[finding.rows[status[finding.rows] == "ok"]] = finding.status
    entries = [*result.summary["findings"], finding.entry(result.channels)]
    counts = {"status": status_counts(status)}
    summary = {**result.summary, **counts, **reported(entries, result.warnings)}
    return replace(result, status=status, summary=summary)


def _robust_summary(noise: Counts | Ratios, sample: Charges) -> dict[str, Any]:
    belief = noise.belief(sample)
    variance = np.average(sample.log_residuals() ** 2, weights=belief)
    share = float(1 - belief.mean())
    return {
        "peak_resolution": math.sqrt(variance / 2),
        "background_share": share,
        "prior_width": None,
    }


def _sample(source: Source, guess: Guess) -> Charges:
    """From the first rows, which are the same wherever the fit runs."""
    parts, left = [], _FIRST_ROWS
    for chunk in source.stream():
        chunk = chunk.select(slice(left))
        parts.append(guess.charges(chunk.select(guess.links(chunk))))
        if not (left := left - len(chunk)):
            break
    return Charges(*map(np.concatenate, zip(*parts, strict=True)))


def _in_steps(
    fit: Callable[[_Transform, Settings], Guess],
    step: Callable[..., PackedPairs],
    start: Guess,
    settings: Settings,
) -> Guess:
    """Take Newton steps until the gains stand still. The steps' weights deal with outliers."""
    plain, last, moved = replace(settings, robust=False, tol=settings.tol / 4), start, math.inf
    for number in range(1, _MOST_STEPS + 1):
        final = moved <= settings.tol or number == _MOST_STEPS
        guess = fit(partial(step, last=last), replace(plain, errors=settings.errors and final))
        moved = np.nanmax(np.abs(guess.gains.offsets - last.gains.correction(guess.gains.channels)))
        last = guess
        if final or not guess.gains.converged:
            break
    if last.gains.converged and moved > settings.tol:
        raise NotConvergedError(
            f"the gains still move by {moved:.2g} after {_MOST_STEPS} rounds, against --tol "
            f"{settings.tol:g}: raise --tol, or use more pairs"
        )
    return last
