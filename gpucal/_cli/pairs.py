"""``gpucal pairs``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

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
    detector: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Match each event by this geometry.")
    ] = None,
    window: Annotated[
        float | None, typer.Option(metavar="NS", help="Pair channels at most this far apart.")
    ] = None,
    within: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Pair only hits that agree in this column.")
    ] = None,
    max_hits: Annotated[
        int | None,
        typer.Option(metavar="N", help="More hits in one window are a noise burst. Default: 100."),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Copy this column, such as run, for calibrate --by."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Build matching pairs from hits, by a detector's geometry or a window of time."""
    from gpucal._data.intervals import FILE
    from gpucal._data.pairs import describe_dropped
    from gpucal._detectors.build import stream_pairs
    from gpucal._detectors.description import read_description
    from gpucal._formats.outputs import atomic_outputs, check_outputs
    from gpucal._formats.table import fold
    from gpucal._reading.columns import BY
    from gpucal._reading.tables import TABLE_SUFFIXES, TableWriter

    if by == FILE:
        raise InputError("for calibrate --by file, make one file of pairs from each file of hits")

    def write(block: dict[str, Any]) -> None:
        if by is not None:
            if fold(by) in block.keys() - {BY}:
                raise InputError(f"--by {by}: the pairs have a column of that name already")
            block[by] = block.pop(BY)
        file.write(block)

    described = [detector, read_description(detector).path("map")] if detector else []
    check_outputs([output], inputs=[*hits, *filter(None, described)], suffixes=TABLE_SUFFIXES)
    with (
        progress_bar() as progress,
        atomic_outputs([output]) as (draft,),
        TableWriter(draft, notes=None if window is None else {"window_ns": window}) as file,
    ):
        summary = stream_pairs(
            hits, replace(reading, by=by), write, detector=detector, window=window, within=within,
            max_hits=max_hits, progress=progress,
        )  # fmt: skip
    rows = [
        ("hits", f"{summary['hits']:,}, of which {summary['hits_paired']:,} are paired"),
        ("left out", describe_dropped(summary["dropped"]) or "none"),
        ("pairs", f"{summary['pairs']:,}"),
        ("wrote", str(output)),
    ]
    show_summary(summary | {"output": str(output)}, rows, as_json=as_json)
