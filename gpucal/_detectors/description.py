"""Detector descriptions: the kinds that there are, and their TOML files."""

import json
import os
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError
from gpucal._detectors.bars import CrossedBars
from gpucal._detectors.keys import Keys
from gpucal._detectors.matching import Detector
from gpucal._detectors.positions import Positions
from gpucal._detectors.sfgd import SuperFgd
from gpucal._detectors.tof import TimeOfFlight
from gpucal._formats.lines import Lines
from gpucal._formats.opening import first_bytes
from gpucal._formats.table import PathName, decoding

KINDS: dict[str, type[Detector]] = {
    "sfgd": SuperFgd,
    "tof": TimeOfFlight,
    "bars": CrossedBars,
    "positions": Positions,
}
_COMMON_KEYS = ("kind", "map", "min_charge", "window")
_MAX_BYTES = 1 << 20


def read_description(source: PathName | Mapping[str, Any], parts: Sequence[str] = ()) -> Keys:
    """The keys of a detector file, or of a mapping that holds the same."""
    if isinstance(source, Mapping):
        return Keys(source, "the detector", Path(), parts)
    if not isinstance(source, str | os.PathLike):
        raise InputError("a detector is a TOML file's path, or a dict of the same keys")
    path = Path(source)
    first_bytes(path)  # explains a missing or empty file
    with decoding(str(path)), closing(Lines(path).blocks(_MAX_BYTES)) as blocks:
        text = next(blocks, b"").decode()
    if len(text) >= _MAX_BYTES:
        raise InputError(f"{path} is no detector file, which is a short text in TOML")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    try:
        return Keys(tomllib.loads(text), str(path), path.parent, parts)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text goes in straight quotes, a path with "
            "backslashes in single ones, and decimals take a point"
        ) from None


def make_detector(keys: Keys) -> Detector:
    """The detector of the kind that the keys name."""
    if "kind" not in keys.values:
        keys.allow([*_COMMON_KEYS, *(key for kind in KINDS.values() for key in kind.keys)])
    kind = KINDS[keys.choice("kind", list(KINDS))]
    keys.allow([*_COMMON_KEYS, *kind.keys])
    return kind(keys)


def write_description(description: Mapping[str, Any], path: Path) -> None:
    """Write numbers, text, lists of them, and lists of tables of them, as TOML."""

    def lines(table: Mapping[str, Any]) -> str:
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    series = {k: v for k, v in description.items() if isinstance(v, list) and type(v[0]) is dict}
    text = "# A simulated detector. Lengths are in mm and times in ns.\n"
    text += lines({key: value for key, value in description.items() if key not in series})
    text += "".join(f"\n[[{key}]]\n{lines(table)}" for key in series for table in series[key])
    path.write_text(text)
