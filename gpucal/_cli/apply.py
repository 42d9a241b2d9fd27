"""``gpucal apply``."""

from pathlib import Path
from typing import Annotated

import typer

from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.reading import AtOption, with_reading
from gpucal._reading.options import ReadOptions


@with_reading(pairs=False, matching=False)
def apply(
    hits: Annotated[Path, typer.Argument(metavar="HITS", help="A table with channel and time.")],
    calibrations: Annotated[
        list[Path],
        typer.Option(
            "--calibration", "-c", metavar="FILE", help="Of time or of gain; give both to do both."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help=".csv, .parquet or .root")
    ],
    at: AtOption = None,
    as_json: JsonFlag = False,
    *,
    reading: ReadOptions,
) -> None:
    """Correct hits: keep every row and column, and add correction and time_corrected.

    Both are in the hits' own unit. Where float64 cannot hold the time to 1 ps, time_corrected is
    an integer and time_fraction has the rest. A gain calibration adds gain and charge_corrected.
    """
    from gpucal._formats.outputs import check_outputs
    from gpucal._formats.writers import TABLE_SUFFIXES
    from gpucal._jobs.apply import Corrector

    check_outputs([output], inputs=calibrations, suffixes=TABLE_SUFFIXES)
    corrector = Corrector(hits, calibrations, reading, at)
    with progress_bar() as progress:
        corrector.write(output, progress)
    summary = corrector.summary() | {"output": str(output)}
    rows = [(name, f"{summary[name]:,}") for name in ("hits", "corrected", "uncorrected")]
    show_summary(summary, [*rows, ("written", str(output))], as_json=as_json)
