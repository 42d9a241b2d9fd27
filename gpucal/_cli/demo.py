"""``gpucal demo``."""

from pathlib import Path
from typing import Annotated

import gpucal
from gpucal._cli import options
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.results import check_destinations, write_report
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
        from gpucal._report.reports import calibration_page

        simulation = gpucal.simulate(
            "sfgd", size=_SIZE, pairs=_PAIRS, offsets="boards", smearing=_SMEARING
        )
        result = gpucal.calibrate(simulation.pairs, backend=backend, progress=progress)
        progress("drawing the report", 0, None)
        effect = gpucal.validate(simulation.pairs, result)
        write_report(report, calibration_page(result, effect, "Demo: a simulated SuperFGD"))
    truth = simulation.truth.offsets
    missed = float((result.offsets - truth).std())
    rows = [
        ("simulated", f"SuperFGD of {'x'.join(map(str, _SIZE))} cubes, {_SMEARING} ns smearing"),
        *calibration_rows(result.summary),
        ("against truth", f"offsets of {truth.std():.3f} ns RMS found to {missed:.3f} ns RMS"),
        ("written", str(report)),
    ]
    show_summary({**result.summary, "rms_from_truth": missed}, rows, as_json=as_json)
