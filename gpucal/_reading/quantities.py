"""The units that a table states for its columns, as in ``t1 [ps]``."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from gpucal._base.errors import InputError
from gpucal._data.clock import Clock
from gpucal._formats.table import Table, bare_name
from gpucal._reading.columns import TIMES
from gpucal._reading.options import ReadOptions, ns_per_count

_MM_IN = {"um": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3}
_IN_NS = ("offset", "error")
_IN_MM = ("x", "y", "z", "position")


def _ns_in(unit: str | None) -> float | None:
    with suppress(InputError):
        return abs(ns_per_count(unit)) if unit else None
    return None


def _mm_in(unit: str) -> float | None:
    short = re.sub(r"met(er|re)s?$", "m", unit.casefold()).replace("micro", "u")
    return _MM_IN.get(re.sub(r"(m)illi|(c)enti", r"\1\2", short))


def table_clock(table: Table, found: Mapping[str, str], options: ReadOptions) -> Clock:
    """The options' clock, in the unit that the table states for its times, if it does."""
    columns = [found[name] for name in TIMES if name in found]
    stated = {column: _time_unit(table, column, options) for column in columns}
    sizes = {_ns_in(unit) for unit in stated.values() if unit}
    if not sizes:
        return options.clock
    told = " and ".join(f"{bare_name(c)} in {unit or 'no unit'}" for c, unit in stated.items())
    if len(sizes) > 1 or (None in stated.values() and sizes - {None, options.clock.unit}):
        raise InputError(f"{table.label} has {told}: both times must be in one unit")
    (size,) = sizes
    if size is None:
        if not options.states_unit:
            table.warnings.append(
                f"{table.label} has {told}, which was taken for ns: give its size with --time-unit"
            )
        return options.clock
    if options.states_unit and not math.isclose(size, options.clock.unit):
        raise InputError(f"{table.label} has {told}, but --time-unit is {options.time_unit}")
    return replace(options.clock, unit=size)


def _time_unit(table: Table, column: str, options: ReadOptions) -> str | None:
    if unit := table.unit_of(column):
        return unit
    hint = re.search(r"_([fpum]s)$", column.strip())
    hinted = column if hint else None
    if bare_name(column) == "time_corrected":  # apply writes it in the unit of the hits' time
        others = [name for name in table.names if _ns_in(table.unit_of(name)) not in (None, 1)]
        if source := [name for name in others if bare_name(name) == "time"]:
            return table.unit_of(source[0])
        hinted = others[0] if others else None
    if hinted and not options.states_unit:
        table.warnings.append(
            f"{table.label}: {column} was read as ns, but the name {hinted} suggests another "
            "unit: say which with --time-unit"
        )
    return None


def scale_factors(table: Table, found: Mapping[str, str], clock: Clock) -> dict[str, float]:
    """What takes each column to our unit: s12 to the clock's, constants to ns, places to mm."""
    units = {name: unit for name, theirs in found.items() if (unit := table.unit_of(theirs))}
    if len(both := {units[name] for name in ("d1", "d2") if name in units}) > 1:
        raise InputError(f"{table.label} has d1 and d2 in {' and '.join(both)}: use one unit")
    factors = {}
    for name, unit in units.items():
        if name in ("s12", "expected"):
            times = {table.unit_of(found[time]) for time in TIMES if time in found}
            size, ours = clock.unit if unit in times else _ns_in(unit), clock.unit
        elif name in _IN_NS and "gain" not in found:
            size, ours = _ns_in(unit), 1.0
        elif name in _IN_MM:
            size, ours = _mm_in(unit), 1.0
        else:
            continue
        if size is None:
            usual = "mm" if name in _IN_MM else "ns"
            raise InputError(f"{table.label} has {name} in the unknown unit {unit}: use {usual}")
        if size != ours:
            factors[name] = size / ours
    return factors
