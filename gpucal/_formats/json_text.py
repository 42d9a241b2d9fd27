"""JSON from a user's file, which is judged before it is parsed."""

import json
import re
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory

# A calibration has a few long lists, and an object for each finding or change in its summary.
_MOST_CONTAINERS = 2_000_000
_BYTES_PER_VALUE = 64
_REMEDY = "keep so many constants in a table such as .parquet"


def read_document(path: Path) -> Any:
    check_memory(path.stat().st_size, 3, "bytes of JSON", _REMEDY)
    return parse_document(path.read_bytes())


def parse_document(text: bytes) -> Any:
    """Parsed JSON takes many times the memory of its text."""
    bare = text
    if text.count(b"[") + text.count(b"{") > _MOST_CONTAINERS:
        bare = re.sub(rb'"(?:[^"\\]|\\.)*+"', b"", text)  # names may hold brackets
    if (count := bare.count(b"[") + bare.count(b"{")) > _MOST_CONTAINERS:
        raise InputError(
            f"it holds {count:,} lists and objects, but a calibration has few: the limit is "
            f"{_MOST_CONTAINERS:,}"
        )
    check_memory(bare.count(b","), _BYTES_PER_VALUE, "values of JSON", _REMEDY)
    return json.loads(text)
