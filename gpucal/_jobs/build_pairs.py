"""``build_pairs``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpucal._base.memory import check_memory
from gpucal._base.types import Array
from gpucal._data.packing import PairsBuilder
from gpucal._data.pairs import OPTIONAL_COLUMNS
from gpucal._detectors.build import stream_pairs
from gpucal._formats.table import PathName
from gpucal._jobs.pairs import Pairs, wrap
from gpucal._reading.columns import BY
from gpucal._reading.options import ReadOptions


def build_pairs(
    hits: Any,
    *,
    detector: PathName | Mapping[str, Any] | None = None,
    window: float | None = None,
    within: str | None = None,
    max_hits: int | None = None,
    **reading: Any,
) -> Pairs:
    """Match hits (files or tables) by a ``detector`` description or within ``window`` ns.

    The other keywords are those of ``read_pairs``. The result's ``dropped`` counts the hits that
    are in no pair, by reason.

    >>> build_pairs({"channel": [1, 2, 3], "time": [10, 12, 90]}, window=5)
    <Pairs: 1 pairs of 2 channels>
    """
    builder = PairsBuilder((*OPTIONAL_COLUMNS, "s12", BY))

    def keep(block: dict[str, Array]) -> None:
        remedy = "write them to a file with gpucal pairs"
        check_memory(len(builder) + len(block["s12"]), 8 * len(block), "pairs", remedy)
        builder.add(block)

    summary = stream_pairs(
        hits, ReadOptions(**reading), keep, detector=detector, window=window, within=within,
        max_hits=max_hits,
    )  # fmt: skip
    builder.warnings += summary["warnings"]
    pairs = builder.finish(tuple(summary["inputs"]))
    origin = replace(pairs.origin, window=None if window is None else float(window))
    return wrap(replace(pairs, dropped=summary["dropped"], origin=origin))
