"""The flags that say how to read a table, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from gpucal._base.errors import InputError
from gpucal._cli.options import SettingsFile
from gpucal._reading.keywords import read_options
from gpucal._reading.options import ReadOptions

Command = Callable[..., None]


def _ordered(text: str) -> int | float | str:
    """A number, or else what may be a date."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


AtOption = Annotated[
    Any,
    typer.Option(
        "--at",
        metavar="VALUE",
        parser=_ordered,
        help="Of constants with intervals, take those of this run or time.",
    ),
]


def _flag(
    name: str, kind: Any, metavar: str | None, text: str, panel: str = "Reading"
) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


_SETTINGS = inspect.Parameter(
    "settings", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=SettingsFile
)
_TABLE_FLAGS = (
    _flag(
        "column",
        list[str],
        "NAME=THEIRS",
        "Your name, or position from 0, of a column. Several name a channel together: "
        "channel=BOARD,CHANNEL.",
    ),
    _flag("tree", str, "NAME", "The ROOT tree, or HDF5 data set or group, if there are several."),
    _flag(
        "time_unit",
        str,
        "UNIT",
        "ps, ns (default), us, ms, s, or a tick such as 2.5ns. The times, s12 and --period are "
        "all in this unit.",
    ),
    _flag("period", float, "T", "The clock wraps after T, in the time unit."),
    _flag("missing", list[str], "VALUE", "A value that means no hit, such as -999. Repeatable."),
    _flag("min_charge", float, "Q", "Leave out hits with less charge than this."),
    _flag("where", str, "CONDITION", 'Use only these rows, as in "charge > 20 and board != 3".'),
    _flag("exclude", list[str], "CHANNELS|FILE", "Leave out channels, as in 3,17,20-24."),
)
_MATCHING_FLAGS = (
    _flag("detector", Path, "FILE.toml", "Match each event's hits by this geometry.", "Hits"),
    _flag("window", float, "NS", "Pair hits that are at most this far apart.", "Hits"),
    _flag("within", str, "COLUMN", "Pair only hits that agree in this column.", "Hits"),
    _flag("max_hits", int, "N", "More hits in one window are a noise burst. Default: 100.", "Hits"),
    _flag("merge_files", bool, None, "The files are one run: their hits pair together.", "Hits"),
)
_EVENT_FLAGS = (
    _flag("events", bool, None, "Fit each event's hits whole, and make no pairs.", "Hits"),
    _flag(
        "event_slopes",
        str,
        "X,Y",
        "Each event has its own slope along these columns, of the hits or of --map.",
        "Hits",
    ),
)
_PAIR_FLAGS = (
    _flag("speed", float, "V", "Take s12 = (d1 − d2)/V. V is distance per ns, in any time unit."),
    _flag("s12", float, "T", "One s12 for every pair, in the time unit; 0 for none."),
)


def with_reading(
    pairs: bool, matching: bool = True, events: bool = False
) -> Callable[[Command], Command]:
    """Replace a command's ``reading: ReadOptions`` parameter with the reading flags.

    Its ``files`` reach it with folders, patterns and lists expanded.
    """
    flags = _EVENT_FLAGS * events + _MATCHING_FLAGS * matching + _TABLE_FLAGS + _PAIR_FLAGS * pairs

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {flag.name: arguments.pop(flag.name) for flag in flags}
            reading = read_options(
                columns=_columns(given.pop("column") or []),
                missing=[_marker(text) for text in given.pop("missing") or []],
                **{name: value for name, value in given.items() if value is not None},
            )
            _settle_files(arguments, reading, arguments.pop("settings"))
            command(**arguments, reading=reading)

        own = inspect.signature(command, eval_str=True).parameters
        parameters = [*(own[name] for name in own if name != "reading"), _SETTINGS, *flags]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _settle_files(arguments: dict[str, Any], reading: ReadOptions, settings: Path | None) -> None:
    """Expand the inputs, and keep outputs off the files that only the reading flags lead to."""
    from gpucal._formats.inputs import expand_input
    from gpucal._formats.outputs import check_distinct

    sides: list[Any] = [*reading.exclude.files]
    sides += [settings] if settings and settings.suffix.lower() != ".json" else []
    for name in arguments.keys() & {"files", "hits"}:
        sides += [str(each)[1:] for each in arguments[name] if str(each).startswith("@")]
        arguments[name] = [Path(file) for each in arguments[name] for file in expand_input(each)]
        sides += arguments[name]
    if reading.detector is not None:
        from gpucal._detectors.description import read_description

        sides += filter(None, [reading.detector, read_description(reading.detector).path("map")])
    outputs = [*(arguments.get("outputs") or ()), arguments.get("output"), arguments.get("report")]
    check_distinct(filter(None, outputs), sides)


def _columns(settings: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for setting in settings:
        name, _, theirs = (part.strip() for part in setting.partition("="))
        if not name or not theirs:
            raise InputError(f"--column {setting}: write NAME=THEIRS, as in --column t1=tdc_a")
        if columns.setdefault(name, theirs) != theirs:
            raise InputError(f"--column names two columns for {name}")
    return columns


def _marker(text: str) -> float:
    try:
        return int(text, 0)  # exact at 64 bits, and 0xFFFF works
    except ValueError:
        try:
            return float(text)
        except ValueError:
            raise InputError(f"--missing {text}: the marker must be a number") from None
