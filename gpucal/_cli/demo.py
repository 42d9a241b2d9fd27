"""``gpucal demo``."""

from pathlib import Path
from typing import Annotated

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.results import check_destinations
from gpucal._report.summaries import calibration_rows

_SIZE, _PAIRS, _SMEARING = (48, 14, 46), 900_000, 0.5


def demo(
    report: Annotated[Path, options.option("--report", "FILE.html", "Where the plots go.")] = Path(
        "gpucal-demo.html"
    ),
    backend: options.BackendName = "auto",
    as_json: JsonFlag = False,
) -> None:
    """Simulate a small SuperFGD, calibrate it, and compare with the truth."""
    check_destinations([], report, [])
    with progress_bar() as progress:
        progress("simulating", 0, None)
        from gpucal._data.report_data import Layout
        from gpucal._report import headings
        from gpucal._report.display import write_page
        from gpucal._report.page import Page
        from gpucal._report.reports import calibration_body

        simulation = gpucal.simulate(
            "sfgd", size=_SIZE, pairs=_PAIRS, offsets="boards", smearing=_SMEARING
        )
        result = gpucal.calibrate(simulation.pairs, backend=backend, progress=progress)
        progress("drawing the report", 0, None)
        layout = Layout(simulation.map, "crate,slot", simulation.detector)
        body = calibration_body(result, layout, simulation.truth)
    truth = simulation.truth.offsets
    missed = float((result.offsets - truth).std())
    rows = [
        ("simulated", f"SuperFGD of {'x'.join(map(str, _SIZE))} cubes, {_SMEARING} ns smearing"),
        *calibration_rows(result.summary),
        ("against truth", f"offsets of {truth.std():.3f} ns RMS found to {missed:.3f} ns RMS"),
    ]
    heading = headings.calibration(result)._replace(title="Demo: a simulated SuperFGD", rows=rows)
    write_page(Page(heading, *body), report)
    rows.append(("written", str(report)))
    show_summary({**result.summary, "rms_from_truth": missed}, rows, as_json=as_json)
