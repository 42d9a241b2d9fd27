"""``gpucal inspect``."""

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, present
from gpucal._reading.options import ReadOptions
from gpucal._report.summaries import inspection_rows


@with_reading(pairs=True)
def inspect(
    files: options.PairFiles,
    *,
    report: options.Report = None,
    as_json: JsonFlag = False,
    reading: ReadOptions,
) -> None:
    """Show what pairs can calibrate: coverage, groups, spectrum and the best damping."""
    check_destinations([], report, files)
    with progress_bar() as progress:
        result = gpucal.inspect(files, progress=progress, **vars(reading))
    present(result, inspection_rows(result.summary), report, as_json=as_json)
