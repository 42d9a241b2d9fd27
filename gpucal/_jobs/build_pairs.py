"""``build_pairs``."""

from collections.abc import Mapping
from typing import Any

from gpucal._data.pairs import OPTIONAL_COLUMNS
from gpucal._formats.table import PathName
from gpucal._jobs.from_hits import pack_hits
from gpucal._jobs.pairs import Pairs, wrap
from gpucal._reading.keywords import read_options
from gpucal._reading.settings import with_settings


@with_settings(without=("events", "event_slopes"))
def build_pairs(
    hits: Any,
    *,
    detector: PathName | Mapping[str, Any] | None = None,
    window: float | None = None,
    within: str | None = None,
    max_hits: int | None = None,
    merge_files: bool = False,
    **reading: Any,
) -> Pairs:
    """Match hits (files or tables) by a ``detector`` description or within ``window`` ns.

    Hits of different files pair only with ``merge_files``. The other keywords are those of
    ``read_pairs``. The result's ``dropped`` counts the hits that are in no pair, by reason.
    ``calibrate``, ``validate``, ``inspect`` and ``gain`` take the same keywords themselves.

    >>> build_pairs({"channel": [1, 2, 3], "time": [10, 12, 90]}, window=5)
    <Pairs: 1 pairs of 2 channels>
    """
    options = read_options(
        detector=detector, window=window, within=within, max_hits=max_hits,
        merge_files=merge_files, **reading,
    )  # fmt: skip
    return wrap(pack_hits(hits, options, want=(*OPTIONAL_COLUMNS, "raw")))
