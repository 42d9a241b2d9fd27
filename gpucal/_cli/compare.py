"""``gpucal compare``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, show_summary
from gpucal._cli.options import option
from gpucal._cli.results import check_destinations, write_report
from gpucal._report.summaries import comparison_rows


def compare(
    old: Annotated[Path, typer.Argument(help="The earlier calibration.")],
    new: Annotated[Path, typer.Argument(help="The later calibration.")],
    *,
    sigmas: Annotated[
        float, option("--sigmas", "N", "A shift of more than N errors is a move.")
    ] = 5.0,
    threshold: Annotated[
        float | None, option("--threshold", "NS", "Exit with status 1 if a move exceeds this.")
    ] = None,
    report: options.Report = None,
    as_json: JsonFlag = False,
) -> None:
    """List the channels that moved, appeared or vanished between two calibrations."""
    check_destinations([], report, [old, new])
    result = gpucal.compare(old, new, sigmas=sigmas, threshold=threshold)
    if report:
        from gpucal._report.reports import comparison_page

        write_report(report, comparison_page(result))
    show_summary(result.summary, comparison_rows(result.summary), as_json=as_json)
    if not result.summary["passed"]:
        raise typer.Exit(1)
