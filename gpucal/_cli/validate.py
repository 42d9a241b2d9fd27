"""``gpucal validate``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, strict_failure, write_report
from gpucal._reading.options import ReadOptions
from gpucal._report.summaries import validation_rows


@with_reading(pairs=True)
def validate(
    files: options.PairFiles,
    calibration: Annotated[
        Path, typer.Option("-c", "--calibration", metavar="FILE", help="The constants to test.")
    ],
    *,
    report: options.Report = None,
    as_json: JsonFlag = False,
    strict: options.Strict = False,
    reading: ReadOptions,
) -> None:
    """Test constants on independent pairs: resolution before and after, and the worst channels."""
    check_destinations([], report, [*files, calibration])
    with progress_bar() as progress:
        result = gpucal.validate(files, calibration, progress=progress, **vars(reading))
    if report:
        from gpucal._report.reports import validation_page

        write_report(report, validation_page(result))
    show_summary(result.summary, validation_rows(result.summary), as_json=as_json)
    if strict and result.summary["findings"]:
        raise strict_failure(result.summary)
