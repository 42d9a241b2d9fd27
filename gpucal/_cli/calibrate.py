"""``gpucal calibrate``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import gpucal
from gpucal._base.errors import InputError
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar
from gpucal._cli.options import option
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, deliver
from gpucal._reading.options import ReadOptions
from gpucal._solver.settings import Settings


@with_reading(pairs=True, events=True)
def calibrate(
    files: options.PairFiles,
    outputs: options.Outputs,
    *,
    report: options.Report = None,
    as_json: JsonFlag = False,
    strict: options.Strict = False,
    robust: options.Robust = False,
    errors: options.Errors = False,
    balance: options.Balance = False,
    reference: options.Reference = None,
    walk: Annotated[
        str | None,
        option("--walk", "shared|channel", "Fit time walk; channel scales it by channel.", "Model"),
    ] = None,
    fit_speed: Annotated[
        bool, option("--fit-speed", None, "Fit s12 = (d1 − d2)/speed.", "Model")
    ] = False,
    mean_slopes: Annotated[
        str | None,
        option(
            "--mean-slopes", "A,B", "The events' known mean slopes, which fix the tilt.", "Model"
        ),
    ] = None,
    unit_map: options.Map = None,
    levels: options.Levels = None,
    only: Annotated[
        str | None,
        option(
            "--only",
            "LEVEL",
            "Move whole units of this level, and keep the rest of --start.",
            "Map",
        ),
    ] = None,
    by: Annotated[
        str | None,
        option(
            "--by", "COLUMN", "Find where constants change along a column, or by file.", "Model"
        ),
    ] = None,
    alpha: Annotated[
        str,
        option("--alpha", "auto|A", "The paper's damping, in (0, 1]; auto accelerates.", "Solver"),
    ] = "auto",
    tol: options.Tolerance = Settings.tol,
    max_iterations: options.MaxIterations = Settings.max_iterations,
    iterations: Annotated[
        int | None, option("--iterations", "N", "Run exactly N, and write the result.", "Solver")
    ] = None,
    start: Annotated[
        Path | None, option("--start", "CALIBRATION", "Begin from earlier constants.", "Solver")
    ] = None,
    backend: options.BackendName = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    reading: ReadOptions,
) -> None:
    """Find each channel's time offset in ns from pairs of hits, or from whole events."""
    from gpucal._store.files import check_holds

    check_destinations(outputs, report, [*files, *filter(None, (start, unit_map))])
    notes = check_holds(outputs, walk=walk is not None, speed=fit_speed)
    with progress_bar() as progress:
        result = gpucal.calibrate(
            files,
            backend=backend,
            alpha=_alpha(alpha),
            tol=tol,
            max_iterations=max_iterations,
            iterations=iterations,
            start=start,
            reference=options.parse_references(reference),
            robust=robust,
            errors=errors,
            balance=balance,
            walk=walk,
            fit_speed=fit_speed,
            mean_slopes=mean_slopes,
            map=unit_map,
            levels=levels,
            only=only,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **vars(replace(reading, by=by)),
        )
    result = replace(result, summary={**result.summary, "warnings": [*result.warnings, *notes]})
    deliver(result, outputs, as_json=as_json, strict=strict, report=report)


def _alpha(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise InputError(f"--alpha must be auto or a number in (0, 1], not {text!r}") from None
