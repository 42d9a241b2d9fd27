"""``gpucal inspect``."""

from pathlib import Path
from typing import Annotated

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, present
from gpucal._reading.options import ReadOptions
from gpucal._report.summaries import inspection_rows


@with_reading(pairs=True, events=True)
def inspect(
    files: options.PairFiles,
    *,
    report: options.Report = None,
    as_json: JsonFlag = False,
    slope_map: Annotated[
        Path | None, options.option("--map", "FILE", "Has the columns of --event-slopes.", "Hits")
    ] = None,
    reading: ReadOptions,
) -> None:
    """Show what pairs can calibrate: coverage, groups, spectrum and the best damping."""
    check_destinations([], report, [*files, *filter(None, [slope_map])])
    with progress_bar() as progress:
        result = gpucal.inspect(files, map=slope_map, progress=progress, **vars(reading))
    present(result, inspection_rows(result.summary), report, as_json=as_json)
