"""``gpucal apply``."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from gpucal._base.errors import InputError
from gpucal._base.words import some_of
from gpucal._cli.console import JsonFlag, progress_bar, show_summary
from gpucal._cli.reading import AtOption, with_reading
from gpucal._reading.options import ReadOptions
from gpucal._report.summaries import correction_rows


@with_reading(pairs=False, matching=False)
def apply(
    hits: Annotated[
        list[Path], typer.Argument(metavar="HITS...", help="Tables with channel and time.")
    ],
    calibrations: Annotated[
        list[Path],
        typer.Option(
            "--calibration", "-c", metavar="FILE", help="Of time or of gain; give both to do both."
        ),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE|FOLDER/",
            help=".csv, .parquet or .root; or a folder, in which each input keeps its name.",
        ),
    ],
    at: AtOption = None,
    status: Annotated[
        bool, typer.Option("--status", help="Add a column with the status of each hit's constant.")
    ] = False,
    as_json: JsonFlag = False,
    *,
    reading: ReadOptions,
) -> None:
    """Correct hits: keep every row and column, and add correction and time_corrected.

    Both are in the hits' own unit. Where float64 cannot hold the time to 1 ps, time_corrected is
    an integer and time_fraction has the rest. A gain calibration adds gain and charge_corrected.
    """
    from gpucal._formats.outputs import atomic_outputs, check_outputs
    from gpucal._formats.writers import TABLE_SUFFIXES
    from gpucal._jobs.apply import calibrations_at
    from gpucal._jobs.corrector import Corrector, summary_of

    given = calibrations_at(calibrations, at)
    correctors = [Corrector(file, given, reading, status) for file in hits]
    paths = _destinations(hits, output)
    check_outputs(paths, inputs=[*hits, *calibrations], suffixes=TABLE_SUFFIXES)
    with progress_bar() as progress, atomic_outputs(paths) as drafts:
        for corrector, draft in zip(correctors, drafts, strict=True):
            corrector.write(draft, progress)
    written = [*map(str, paths)]
    summary = summary_of(correctors) | {"output": output, "outputs": written}
    show_summary(
        summary, [*correction_rows(summary), ("written", some_of(written))], as_json=as_json
    )


def _destinations(hits: list[Path], output: str) -> list[Path]:
    """In a folder, a format that cannot be written becomes Parquet."""
    from gpucal._formats.outputs import suffix_of
    from gpucal._formats.writers import TABLE_SUFFIXES

    folder = Path(output)
    if not output.endswith("/") and not folder.is_dir():
        if len(hits) > 1:
            raise InputError(
                f"{len(hits):,} tables of hits need a folder to go to, as in -o corrected/"
            )
        return [folder]
    paths = [
        folder / (file.name if suffix_of(file) in TABLE_SUFFIXES else f"{file.stem}.parquet")
        for file in hits
    ]
    if len({*paths}) < len(paths):
        same = max(paths, key=Counter(paths).__getitem__)
        raise InputError(f"several inputs would be written to {same}: apply them one by one")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {output}: {error.strerror}") from None
    return paths
