"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpucal._base.errors import InputError


def option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


PairFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILES...",
        help="Tables of pairs, or of hits with --window, --detector or --events: CSV, Parquet, "
        "ROOT, …. Folders, quoted patterns and @list.txt stand for their files.",
    ),
]
Outputs = Annotated[
    list[Path],
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help=".json holds everything; .csv, .parquet and .root hold the table. Repeatable.",
    ),
]
Map = Annotated[
    Path | None, option("--map", "FILE", "A table of each channel's crate, board or place.", "Map")
]
Levels = Annotated[
    str | None, option("--levels", "crate,slot", "The map's columns, outermost first.", "Map")
]
Report = Annotated[Path | None, option("--report", "FILE.html", "Write a page with plots.")]
Strict = Annotated[
    bool, option("--strict", None, "On any finding, exit with status 1 and write no constants.")
]
Fails = Annotated[bool, option("--strict", None, "On any finding, exit with status 1.")]
SettingsFile = Annotated[
    Path | None,
    option(
        "--settings",
        "FILE",
        "Take flags from a TOML file, or from a .json calibration. The command line wins, and "
        "--no-robust and its like undo a switch.",
    ),
]
Robust = Annotated[
    bool, option("--robust", None, "Fit a peak over background; shrink thin channels.", "Model")
]
Errors = Annotated[bool, option("--errors", None, "Give each constant an uncertainty.", "Model")]
Balance = Annotated[
    bool, option("--balance", None, "Even out over-represented channel pairs.", "Model")
]
Reference = Annotated[
    list[str] | None,
    option("--reference", "CH=VALUE", "Hold a channel at a value. Repeatable.", "Model"),
]
Tolerance = Annotated[
    float, option("--tol", "T", "Bound on the distance from the converged constants.", "Solver")
]
MaxIterations = Annotated[int, option("--max-iterations", "N", "Give up after N.", "Solver")]
BackendName = Annotated[
    str,
    option(
        "--backend",
        "NAME",
        "auto, cupy (GPU), cpu (compiled threads; also named numba) or numpy.",
        "Hardware",
    ),
]
Workers = Annotated[
    int | None, option("--workers", "N", "Start N local Dask workers, a GPU each.", "Hardware")
]
Scheduler = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Join a running Dask cluster.", "Hardware")
]


def parse_references(settings: list[str] | None) -> dict[str, float]:
    """Channels stay text, which matches numbered and named channels alike."""
    references: dict[str, float] = {}
    for setting in settings or ():
        channel, _, text = (part.strip() for part in setting.rpartition("="))
        try:
            value = float(text if channel else "")
        except ValueError:
            raise InputError(f"--reference {setting}: write CH=VALUE, as in 17=0") from None
        if references.setdefault(channel, value) != value and value == value:
            raise InputError(f"--reference gives channel {channel} two different values")
    return references
