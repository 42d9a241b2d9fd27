"""``gpucal join``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, show_summary
from gpucal._cli.results import check_destinations, write_results
from gpucal._report.summaries import history_rows


def join(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Calibrations made with --by.")
    ],
    outputs: options.Outputs,
    *,
    map: options.Map = None,
    levels: options.Levels = None,
    report: options.Report = None,
    as_json: JsonFlag = False,
    settings: options.SettingsFile = None,
) -> None:
    """Join the calibrations of several runs into one history, and say what moved when.

    The output may be one of the inputs, so that a history can grow by a run each night.
    """
    from gpucal._store.files import check_holds

    check_destinations(outputs, report, [*filter(None, [map, settings])])
    result = gpucal.join(files, map=map, levels=levels)
    check_holds(outputs, walk=result.walk is not None, speed=False)
    written = write_results(result, outputs, report)
    show_summary(result.summary, [*history_rows(result.summary), written], as_json=as_json)
