"""Any result as text, in a notebook, as a table and as a report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from html import escape
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from gpucal._data.calibration import Calibration
from gpucal._data.report_data import Layout
from gpucal._jobs.layout import completed
from gpucal._report import headings, reports, tables
from gpucal._report.page import Heading, Page
from gpucal._report.summaries import culprit_rows
from gpucal._report.text import aligned


class _Kind(NamedTuple):
    heading: Callable[[Any], Heading]
    columns: Callable[[Any], Mapping[str, Any]]
    body: Callable[[Any, Layout], reports.Body]
    layout: Callable[[Any], Layout] = lambda result: Layout()


def _inspected(pairs: Any, layout: Layout) -> reports.Body:
    from gpucal._jobs.inspect import inspect

    return reports.inspection_body(inspect(pairs), layout)


# By the name of the class, so that showing one kind of result does not import the others.
_KINDS = {
    "Calibration": _Kind(
        headings.calibration,
        tables.calibration,
        reports.calibration_body,
        lambda r: r._kept.layout,
    ),
    "Validation": _Kind(
        headings.validation, tables.validation, reports.validation_body, lambda r: r._layout
    ),
    "Comparison": _Kind(
        headings.comparison, tables.comparison, reports.comparison_body, lambda r: r._layout
    ),
    "Inspection": _Kind(headings.inspection, tables.inspection, reports.inspection_body),
    "Pairs": _Kind(headings.pairs, tables.pairs, _inspected),
    "Corrected": _Kind(headings.correction, dict, reports.correction_body),
    "Simulation": _Kind(
        headings.simulation,
        lambda made: made.table,
        lambda made, layout: reports.calibration_body(made.truth, layout),
        lambda made: Layout(made.map, "crate,slot", made.detector or None),
    ),
}


def _kind(result: Any) -> _Kind:
    return next(_KINDS[base.__name__] for base in type(result).__mro__ if base.__name__ in _KINDS)


def as_text(result: Any) -> str:
    heading = _kind(result).heading(result)
    warnings = [("warning", text) for text in heading.summary.get("warnings", ())]
    return aligned([*culprit_rows(heading.summary), *heading.rows, *warnings])


def as_html(result: Any) -> str:
    heading = _kind(result).heading(result)
    return f"<div><h4>{escape(heading.title)}</h4>{heading.html()}</div>"


def as_arrow(result: Any) -> Any:
    import pyarrow as pa

    def column(values: Any) -> Any:
        if isinstance(values, np.ndarray) and values.ndim > 1:
            return values.tolist()
        return values

    return pa.table({name: column(v) for name, v in _kind(result).columns(result).items()})


def page_of(result: Any, map: Any = None, levels: Any = None, detector: Any = None) -> Page:
    """What is not given is as the result was made with."""
    kind = _kind(result)
    own = kind.layout(result)
    if map is None:
        map, levels = own.map, own.levels if levels is None else levels
    detector = own.detector if detector is None else detector
    layout = own._replace(map=map, levels=levels, detector=detector)
    layout = completed(layout, result if isinstance(result, Calibration) else None)
    return Page(kind.heading(result), *kind.body(result, layout))


def write_page(page: Page, path: str | PathLike[str]) -> None:
    from gpucal._formats.outputs import atomic_outputs, check_outputs

    check_outputs([path], suffixes=(".html", ".htm"))
    with atomic_outputs([path]) as (draft,):
        page.write(draft)


def report(
    result: Any, path: str | PathLike[str] | None, map: Any, levels: Any, detector: Any
) -> Page | None:
    page = page_of(result, map, levels, detector)
    if path is None:
        return page
    write_page(page, path)
    return None
