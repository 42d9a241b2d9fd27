"""``gpucal validate``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar
from gpucal._cli.reading import AtOption, with_reading
from gpucal._cli.results import check_destinations, present, strict_failure
from gpucal._reading.options import ReadOptions
from gpucal._report.summaries import validation_rows


@with_reading(pairs=True, events=True)
def validate(
    files: options.PairFiles,
    calibration: Annotated[
        Path, typer.Option("-c", "--calibration", metavar="FILE", help="The constants to test.")
    ],
    *,
    map: options.Map = None,
    levels: options.Levels = None,
    report: options.Report = None,
    as_json: JsonFlag = False,
    at: AtOption = None,
    strict: options.Fails = False,
    backend: options.BackendName = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    reading: ReadOptions,
) -> None:
    """Test constants on new data, and name what moved, fell silent or became noisy."""
    check_destinations([], report, [*files, calibration, *filter(None, [map])])
    with progress_bar() as progress:
        result = gpucal.validate(
            files,
            calibration,
            map=map,
            levels=levels,
            at=at,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **vars(reading),
        )
    present(result, validation_rows(result.summary), report, as_json=as_json)
    if strict and result.summary["findings"]:
        raise strict_failure(result.summary)
