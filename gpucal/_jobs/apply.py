"""``apply``."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gpucal._data.calibration import Calibration
from gpucal._formats.arrow import concatenate
from gpucal._formats.table import PathName
from gpucal._jobs.corrector import Corrector, summary_of
from gpucal._reading.keywords import read_options
from gpucal._reading.options import DEFAULT_UNIT
from gpucal._reading.settings import with_settings
from gpucal._store.files import as_calibration


class Corrected(dict[str, Any]):
    """Columns by name, and a ``summary`` that counts the hits left uncorrected."""

    summary: Mapping[str, Any]


@with_settings()
def apply(
    hits: Any,
    calibration: Calibration | PathName | Iterable[Calibration | PathName],
    *,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    tree: str | None = None,
    time_unit: str | float = DEFAULT_UNIT,
    missing: Iterable[float] | float = (),
    min_charge: float | None = None,
    at: Any = None,
    where: str | None = None,
    exclude: Any = None,
    period: float | None = None,
    status: bool = False,
    settings: Any = None,
) -> Corrected:
    """The hits' columns, with ``correction`` and ``time_corrected`` in the hits' own unit.

    ``hits`` is a path or a table in memory. Where float64 cannot hold the time to 1 ps,
    ``time_corrected`` is an integer and ``time_fraction`` has the rest. A gain calibration, alone
    or in a list with one of time, adds ``gain`` and ``charge_corrected``. A hit without a
    constant has NaN, or a masked integer. Constants with intervals are picked by each hit's own
    run or time, or by ``at`` for all hits. Hits that ``where`` or ``exclude`` leaves out keep
    their rows, uncorrected. With ``status``, a column has the status of each hit's constant.
    """
    options = read_options(
        columns=columns or {}, tree=tree, time_unit=time_unit, period=period, missing=missing,
        min_charge=min_charge, where=where, exclude=exclude,
    )  # fmt: skip
    corrector = Corrector(hits, calibrations_at(calibration, at), options, status)
    corrector.check_room()
    chunks = list(corrector.chunks())
    result = Corrected({name: concatenate([c[name] for c in chunks], name) for name in chunks[0]})
    result.summary = summary_of([corrector])
    return result


def calibrations_at(calibrations: Any, at: Any) -> list[Calibration]:
    several = isinstance(calibrations, Iterable) and not isinstance(calibrations, str)
    given = [as_calibration(each) for each in (calibrations if several else [calibrations])]
    return given if at is None else [calibration.at(at) for calibration in given]
