"""What every command shows: its summary, warnings and progress."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from gpucal._report.text import aligned, wrapped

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
        print(aligned(rows, _columns(sys.stdout)))
    sys.stdout.flush()
    for warning in summary.get("warnings", ()):
        tell("warning", warning)


def tell(kind: str, text: str) -> None:
    print(wrapped(f"{kind}: ", text, _columns(sys.stderr)), file=sys.stderr)


def _columns(stream: TextIO) -> int | None:
    """Only a terminal's lines are wrapped, so that a log can be searched line by line."""
    return os.get_terminal_size(stream.fileno()).columns or 80 if stream.isatty() else None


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
