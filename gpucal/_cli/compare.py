"""``gpucal compare``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag
from gpucal._cli.options import option
from gpucal._cli.results import check_destinations, present, strict_failure
from gpucal._report.summaries import comparison_rows


def compare(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The earlier calibration.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The later calibration.")],
    *,
    sigmas: Annotated[
        float, option("--sigmas", "N", "A shift of more than N errors is a move.")
    ] = 5.0,
    threshold: Annotated[
        float | None, option("--threshold", "NS", "Exit with status 1 if a move exceeds this.")
    ] = None,
    map: options.Map = None,
    levels: options.Levels = None,
    detector: Annotated[
        Path | None, option("--detector", "FILE.toml", "Draw the shifts on this detector.", "Map")
    ] = None,
    report: options.Report = None,
    as_json: JsonFlag = False,
    strict: options.Fails = False,
    settings: options.SettingsFile = None,
) -> None:
    """Name what moved, fell silent or became noisy between two calibrations."""
    check_destinations([], report, [old, new, *filter(None, [map, detector, settings])])
    result = gpucal.compare(
        old, new, sigmas=sigmas, threshold=threshold, map=map, levels=levels, detector=detector
    )
    present(result, comparison_rows(result.summary), report, as_json=as_json)
    if strict and result.summary["findings"]:
        raise strict_failure(result.summary)
    if not result.summary["passed"]:
        raise typer.Exit(1)
