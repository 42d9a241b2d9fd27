"""``gpucal inspect``."""

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.reading import with_reading
from gpucal._cli.results import check_destinations, write_report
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
    if report:
        from gpucal._report.reports import inspection_page

        write_report(report, inspection_page(result))
    show_summary(result.summary, inspection_rows(result.summary), as_json=as_json)
