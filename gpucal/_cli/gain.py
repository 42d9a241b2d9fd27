"""``gpucal gain``."""

from typing import Annotated

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar
from gpucal._cli.options import option
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, deliver
from gpucal._reading.options import ReadOptions
from gpucal._solver.settings import GAIN_TOL, Settings


@with_reading(pairs=False)
def gain(
    files: options.PairFiles,
    outputs: options.Outputs,
    *,
    report: options.Report = None,
    as_json: JsonFlag = False,
    strict: options.Strict = False,
    attenuation: Annotated[
        float | None,
        option("--attenuation", "LENGTH", "Light falls by e over this much of d1, d2.", "Model"),
    ] = None,
    fit_attenuation: Annotated[
        bool, option("--fit-attenuation", None, "Fit that length.", "Model")
    ] = False,
    robust: options.Robust = False,
    errors: options.Errors = False,
    balance: options.Balance = False,
    reference: options.Reference = None,
    tol: options.Tolerance = GAIN_TOL,
    max_iterations: options.MaxIterations = Settings.max_iterations,
    backend: options.BackendName = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    reading: ReadOptions,
) -> None:
    """Find each channel's relative gain from the charges q1, q2 of pairs."""
    check_destinations(outputs, report, files)
    with progress_bar() as progress:
        result = gpucal.gain(
            files,
            attenuation=attenuation,
            fit_attenuation=fit_attenuation,
            backend=backend,
            tol=tol,
            max_iterations=max_iterations,
            reference=options.parse_references(reference),
            robust=robust,
            errors=errors,
            balance=balance,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **vars(reading),
        )
    deliver(result, outputs, as_json=as_json, strict=strict, report=report)
