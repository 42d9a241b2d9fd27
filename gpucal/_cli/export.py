"""``gpucal export``."""

from pathlib import Path
from typing import Annotated

import typer

import gpucal
from gpucal._cli.console import JsonFlag, show_summary
from gpucal._cli.reading import AtOption


def export(
    source: Annotated[Path, typer.Argument(metavar="CALIBRATION", help="A stored calibration.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help=".json, .csv, .parquet or .root")
    ],
    correctionlib: Annotated[
        bool,
        typer.Option(
            "--correctionlib", help="Write correctionlib schema v2, to .json or .json.gz."
        ),
    ] = False,
    without_walk: Annotated[
        bool,
        typer.Option("--without-walk", help="Write a table although it loses the time-walk curve."),
    ] = False,
    at: AtOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Convert a stored calibration to another format."""
    summary = gpucal.export(
        source, output, correctionlib=correctionlib, without_walk=without_walk, at=at
    )
    rows = [("channels", f"{summary['channels']:,}"), ("written", str(output))]
    show_summary(summary, rows, as_json=as_json)
