"""Checking destinations before the work, and writing a command's results all at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpucal._base.errors import NotConvergedError
from gpucal._cli.console import show_summary
from gpucal._jobs.strict import FindingsError
from gpucal._report.summaries import Rows, calibration_rows, culprit_rows, finding_codes

if TYPE_CHECKING:
    from gpucal._api.compare import Comparison
    from gpucal._api.inspect import Inspection
    from gpucal._api.validate import Validation
    from gpucal._data.calibration import Calibration


def check_destinations(
    outputs: Sequence[Path], report: Path | None, inputs: Sequence[Path]
) -> None:
    from gpucal._formats.outputs import check_outputs
    from gpucal._store.files import CALIBRATION_SUFFIXES

    check_outputs(outputs, inputs=inputs, suffixes=CALIBRATION_SUFFIXES)
    check_outputs([report] if report else [], inputs=inputs, suffixes=(".html", ".htm"))


def present(
    result: Validation | Comparison | Inspection, rows: Rows, report: Path | None, *, as_json: bool
) -> None:
    """Write the report, if one is asked for, and summarise a result with its culprits first."""
    if report:
        result.report(report)
    written = [("written", str(report))] * bool(report)
    show_summary(result.summary, [*culprit_rows(result.summary), *rows, *written], as_json=as_json)


def strict_failure(summary: Mapping[str, Any], consequence: str = "") -> FindingsError:
    """The findings' texts have been shown as warnings."""
    return FindingsError(f"--strict allows no finding ({finding_codes(summary)}){consequence}")


def deliver(
    result: Calibration,
    outputs: Sequence[Path],
    *,
    as_json: bool,
    strict: bool,
    report: Path | None = None,
) -> None:
    """Write and summarise a calibration. Of one that fails, ``strict`` writes only the report."""
    rows = list(calibration_rows(result.summary, result.kind))
    is_unconverged = not result.converged and result.settings["iterations"] is None
    if not is_unconverged and not (strict and result.summary["findings"]):
        show_summary(
            result.summary, [*rows, write_results(result, outputs, report)], as_json=as_json
        )
        return
    written = [write_results(result, [], report)] if strict and report else []
    show_summary(result.summary, [*rows, *written], as_json=as_json)
    consequence = ", so no constants were written" if written else ", so nothing was written"
    if is_unconverged:
        raise NotConvergedError(f"the fit did not converge{consequence}")
    raise strict_failure(result.summary, consequence)


def write_results(
    result: Calibration, outputs: Sequence[Path], report: Path | None
) -> tuple[str, str]:
    """All or nothing. Returns the summary's line about them."""
    from gpucal._formats.outputs import atomic_outputs
    from gpucal._store.files import write_calibration

    paths = [*outputs, report] if report else outputs
    with atomic_outputs(paths) as drafts:
        for draft in drafts[: len(outputs)]:
            write_calibration(result, draft)
        if report:
            from gpucal._report.display import page_of

            page_of(result).write(drafts[-1])
    return "written", ", ".join(map(str, paths))
