"""A file of settings: TOML whose keys are flags, or a calibration with those that it was made with.

The command line imports this module, so it loads nothing heavy.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from gpucal._base.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_TEXT, _NUMBER, _LIST = (str,), (int, float), (list,)
_READING: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("tree", "where", "within"), _TEXT),
    **dict.fromkeys(("period", "min_charge", "window", "speed", "s12"), _NUMBER),
    **dict.fromkeys(("merge_files", "events"), (bool,)),
    "columns": (dict, list, str),
    "detector": (str, dict),
    "time_unit": _TEXT + _NUMBER,
    "missing": _NUMBER + _LIST,
    "exclude": (str, int, list),
    "max_hits": (int,),
    "event_slopes": _TEXT + _LIST,
}
# A calibration gives these too, but only to a fit of its own kind.
_MODEL: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("robust", "errors", "balance", "fit_speed", "fit_attenuation"), (bool,)),
    **dict.fromkeys(("walk", "by"), _TEXT),
    "reference": (dict, list, str),
    "mean_slopes": _TEXT + _NUMBER + _LIST,
    "attenuation": _NUMBER,
}
_UNITS: dict[str, tuple[type, ...]] = {"map": _TEXT, "levels": _TEXT + _LIST}
# Each key as Python spells it, and what it may hold.
KEYS: dict[str, tuple[type, ...]] = {
    **_READING,
    **_MODEL,
    **_UNITS,
    **dict.fromkeys(("only", "start", "backend", "scheduler", "report"), _TEXT),
    **dict.fromkeys(("max_iterations", "iterations", "workers"), (int,)),
    **dict.fromkeys(("tol", "sigmas", "threshold"), _NUMBER),
    **dict.fromkeys(("strict", "status", "json"), (bool,)),
    **dict.fromkeys(("alpha", "at"), _TEXT + _NUMBER),
    **dict.fromkeys(("output", "calibration"), _TEXT + _LIST),
}
_WORDS = {str: "text in quotes", int: "a number", bool: "true or false", list: "a list"}
_PATHS = ("detector", "map", "start", "report", "output", "calibration")
# A flag that is given displaces the file's other ways of saying the same.
_ALTERNATIVES = (
    {"window": ("within", "max_hits"), "detector": (), "events": ("event_slopes", "mean_slopes")},
    {"speed": (), "s12": ()},
    {"attenuation": (), "fit_attenuation": ()},
)


def read_settings(source: Any, given: Collection[str], command: str) -> dict[str, Any]:
    """The file's values by their Python keywords, but for those that the ``given`` displace."""
    if hasattr(source, "settings"):
        values = _made_with(source.settings, source.kind, command, Path())
    elif not isinstance(source, str | PathLike):
        raise InputError("settings are the path of a TOML file or of a .json calibration")
    elif (text := _text_of(path := Path(source))).lstrip().startswith("{"):
        values = _of_calibration(text, path, command)
    else:
        values = _of_toml(text, path)
    for ways in _ALTERNATIVES:
        if ways.keys() & given:
            for way in ways.keys() - {*given}:
                values = {k: v for k, v in values.items() if k not in (way, *ways[way])}
    return values


def _text_of(path: Path) -> str:
    from gpucal._formats.opening import first_bytes
    from gpucal._formats.table import decoding

    if b"\0" in first_bytes(path)[2:] and path.suffix.lower() != ".toml":
        raise InputError(f"{path} holds no settings: give a TOML file, or a .json calibration")
    with decoding(str(path)):
        from gpucal._formats.lines import Lines

        return b"".join(Lines(path).blocks(1 << 30)).decode().replace("\N{NO-BREAK SPACE}", " ")


def _of_calibration(text: str, path: Path, command: str) -> dict[str, Any]:
    from gpucal._formats.json_text import parse_document

    try:
        document = parse_document(text.encode())
        stored, kind = dict(document["settings"]), document["kind"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path} is JSON, but not a calibration that gpucal wrote") from None
    return _checked(_made_with(stored, kind, command, path.parent), path)


def _made_with(stored: Mapping[str, Any], kind: str, command: str, beside: Path) -> dict[str, Any]:
    fits = command == {"time": "calibrate"}.get(kind, kind)
    keys = [*_READING, *_UNITS, *(_MODEL if fits else ["by"] * command.endswith("pairs"))]
    values = {key: stored[key] for key in keys if stored.get(key) not in (None, [], {})}
    values = {key: value for key, value in values.items() if value is not False}
    if kind == "gain":  # these are stored as the solver had them
        values.pop("reference", None)
        values["fit_attenuation"] = values.pop("fit_speed", False)
    # Its paths were relative to where the fit ran. The files may since have moved with it.
    folders = Path(str(stored.get("folder", ""))), beside, Path()
    for key in (key for key in _PATHS if isinstance(values.get(key), str)):
        places = [folder / values[key] for folder in folders]
        values[key] = str(next((place for place in places if place.exists()), places[1]))
    return values


def _of_toml(text: str, path: Path) -> dict[str, Any]:
    import tomllib

    from gpucal._formats.inputs import at_home, looks_like_file

    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write one flag a line, as in time-unit = "25ps"'
        ) from None
    values: dict[str, Any] = {}
    for flag, value in table.items():
        key = flag.lstrip("-").replace("-", "_")
        if (key := "columns" if key == "column" else key) not in KEYS:
            close = get_close_matches(key.lower(), KEYS, 1)
            hint = (
                f"did you mean {flag_of(close[0])}?" if close else "the keys are the flags' names"
            )
            raise InputError(f"{path}: unknown key {flag!r}; {hint}")
        if key in values:
            raise InputError(f"{path} gives {flag_of(key)} twice")
        values[key] = value.isoformat() if key == "at" and hasattr(value, "isoformat") else value

    def placed(name: Any, is_path: bool) -> Any:
        if isinstance(name, list):
            return [placed(each, is_path) for each in name]
        if not isinstance(name, str):
            return name
        full = str(path.parent / at_home(name)) + "/" * name.endswith("/")
        return full if is_path or looks_like_file(full) else name

    for key in values.keys() & {*_PATHS, "exclude"}:
        values[key] = placed(values[key], key in _PATHS)
    return _checked(values, path)


def flag_of(key: str) -> str:
    return "column" if key == "columns" else key.replace("_", "-")


def _checked(values: dict[str, Any], path: Path) -> dict[str, Any]:
    for key, value in values.items():
        if type(value) not in KEYS[key]:
            wanted = " or ".join(_WORDS[kind] for kind in KEYS[key] if kind in _WORDS)
            wanted = wanted.replace("a number", "a whole number") if KEYS[key] == (int,) else wanted
            raise InputError(f"{path}: {flag_of(key)} must be {wanted}, but is {value!r}")
    for key in values.keys() & {"columns", "reference"}:
        values[key] = _as_table(values[key], key, path)
    return values


def _as_table(value: Any, key: str, path: Path) -> dict[str, Any]:
    """A TOML table as it is, or from texts as on the command line."""
    try:
        if not isinstance(value, dict):
            items = [value] if isinstance(value, str) else value
            value = {a.strip(): b.strip() for a, b in (item.split("=", 1) for item in items)}
        return {name: float(v) if key == "reference" else v for name, v in value.items()}
    except (ValueError, TypeError, AttributeError):
        example = '{ time = "TIMETAG" }' if key == "columns" else "{ 17 = 0.0 }"
        raise InputError(f"{path}: {flag_of(key)} must be a table such as {example}") from None


def applicable(values: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Those with these keys, and without names for the columns that only the others use."""
    chosen = {key: value for key, value in values.items() if key in keys}
    if columns := chosen.get("columns"):
        unused = [values.get(key) or () for key in ("within", "event_slopes") if key not in keys]
        names = [
            name for each in unused for name in (each.split(",") if isinstance(each, str) else each)
        ]
        chosen["columns"] = {
            "by" if name == values.get("by") else name: theirs
            for name, theirs in columns.items()
            if name not in map(str.strip, names)
        }
    return chosen


def with_settings(*, without: Collection[str] = ()) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a public function the keyword ``settings``. One with ``**reading`` takes all keys of
    reading but those named here."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(function).parameters
        keys = {name for name, one in parameters.items() if one.kind == one.KEYWORD_ONLY}
        keys |= _READING.keys() - {*without} if "reading" in parameters else set()

        @functools.wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> T:
            if (source := keywords.pop("settings", None)) is not None:
                values = applicable(read_settings(source, keywords, function.__name__), keys)
                for key, value in values.items():
                    given = keywords.setdefault(key, value)
                    if key == "columns" and isinstance(given, Mapping):
                        keywords[key] = {**value, **given}
            return function(*arguments, **keywords)

        return call

    return decorate
