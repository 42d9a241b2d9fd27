"""``read_pairs``."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gpucal._data.pairs import OPTIONAL_COLUMNS
from gpucal._jobs.pairs import Pairs, wrap
from gpucal._reading.keywords import read_options
from gpucal._reading.options import DEFAULT_UNIT
from gpucal._reading.pairs import load_pairs
from gpucal._reading.settings import with_settings


@with_settings()
def read_pairs(
    source: Any,
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    tree: str | None = None,
    time_unit: str | float = DEFAULT_UNIT,
    period: float | None = None,
    missing: Iterable[float] | float | None = None,
    min_charge: float | None = None,
    speed: float | None = None,
    s12: float | None = None,
    by: str | None = None,
    where: str | None = None,
    exclude: Any = None,
    settings: Any = None,
) -> Pairs:
    """Read pairs, with every optional column, from a path, several paths or a table in memory.

    ``columns`` maps gpucal's names to the table's. The times, ``s12`` and ``period`` are in
    ``time_unit``; ``speed`` is distance per ns. Rows that are left out are counted in the
    result's ``dropped``, and doubts are in its ``warnings``. ``by`` names a column, such as
    the run, that the constants may change with. ``where`` is a condition on the rows, such as
    "q1 > 20", and ``exclude`` lists channels to leave out, or names a file of them.
    A path may be a folder, a pattern or "@list.txt".
    """
    markers = () if missing is None else missing
    options = read_options(
        columns=columns or {},
        tree=tree,
        time_unit=time_unit,
        period=period,
        missing=markers,
        min_charge=min_charge,
        speed=speed,
        s12=s12,
        by=by,
        where=where,
        exclude=exclude,
    )
    return wrap(load_pairs(source, options, want=(*OPTIONAL_COLUMNS, "raw")))
