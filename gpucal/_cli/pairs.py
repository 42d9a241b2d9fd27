"""``gpucal pairs``."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from gpucal._base.errors import InputError
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.reading import with_reading
from gpucal._reading.options import ReadOptions


@with_reading(pairs=False)
def pairs(
    hits: Annotated[list[Path], typer.Argument(metavar="HITS...", help="Tables of hits.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help=".parquet, .root or .csv.")
    ],
    reading: ReadOptions,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Copy this column, such as run, for calibrate --by."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Build matching pairs from hits, by a detector's geometry or a window of time."""
    from gpucal._data.intervals import FILE
    from gpucal._data.pairs import describe_dropped
    from gpucal._detectors.build import Block, Matching
    from gpucal._formats.outputs import atomic_outputs, check_outputs
    from gpucal._formats.table import fold
    from gpucal._reading.columns import BY
    from gpucal._reading.tables import TABLE_SUFFIXES, TableWriter

    if by == FILE:
        raise InputError("for calibrate --by file, make one file of pairs from each file of hits")

    def write(blocks: Iterator[Block]) -> None:
        notes = None if reading.window is None else {"window_ns": reading.window}
        with TableWriter(draft, notes=notes) as file:
            for table in (block.table.in_ns() for block in blocks):
                if by is not None:
                    if fold(by) in table.keys() - {BY}:
                        raise InputError(f"--by {by}: the pairs have a column of that name already")
                    table[by] = table.pop(BY)
                file.write(table)

    check_outputs([output], suffixes=TABLE_SUFFIXES)
    matching = Matching(hits, replace(reading, by=by))
    with progress_bar() as progress, atomic_outputs([output]) as (draft,):
        matching.run(write, progress)
    summary = matching.summary()
    rows = [
        ("hits", f"{summary['hits']:,}, of which {summary['hits_paired']:,} are paired"),
        ("left out", describe_dropped(summary["dropped"]) or "none"),
        ("pairs", f"{summary['pairs']:,}"),
        ("written", str(output)),
    ]
    show_summary(summary | {"output": str(output)}, rows, as_json=as_json)
