"""What every command shows: its summary, warnings and progress."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gpucal._base.types import Progress

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
# Of the command line itself. They join the summary's warnings.
usage_warnings: list[str] = []


def show_summary(
    summary: Mapping[str, Any], rows: Iterable[tuple[str, str]], *, as_json: bool
) -> None:
    """Warnings to standard error; to standard output, the labelled rows or the JSON alone."""
    if usage_warnings:
        summary = {**summary, "warnings": [*usage_warnings, *summary.get("warnings", ())]}
    if as_json:
        print(json.dumps(_without_nan(summary), allow_nan=False))
    else:
        rows = list(rows)
        width = max(len(label) for label, _ in rows)
        print("\n".join(f"{label:<{width}}  {text}" for label, text in rows))
    sys.stdout.flush()
    for warning in summary.get("warnings", ()):
        print(f"warning: {warning}", file=sys.stderr)


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A progress callback that draws on a terminal and is silent elsewhere."""
    if not sys.stderr.isatty():
        yield lambda stage, done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        tasks: dict[str, progress.TaskID] = {}

        def advance(stage: str, done: float, total: float | None) -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage, total=total)
            bar.update(tasks[stage], completed=done, total=total)

        yield advance
