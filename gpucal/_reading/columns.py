"""Which of a table's columns is which of ours."""

from collections.abc import Collection, Mapping

from gpucal._base.errors import InputError
from gpucal._formats.table import Table, bare_name, fold

CHANNELS = ("ch1", "ch2", "channel")
LABELS = (*CHANNELS, "event", "end")
TIMES = ("t1", "t2", "time", "dt")
CHARGES = ("q1", "q2", "charge")
NUMBERS = (*CHARGES, "s12", "d1", "d2", "weight", "position", "time_fraction", "expected")
# The column that constants change with.
BY = "by"
_KNOWN = (*LABELS, *TIMES, *NUMBERS)

# The layout of the paper's authors.
_ALIASES = {
    **{"ch1": "channelId1", "ch2": "channelId2", "t1": "time1", "t2": "time2"},
    **{"d1": "distance1", "d2": "distance2"},
}


class Joined(str):
    """Several of the table's columns, which name a channel or an event together."""

    parts: tuple[str, ...]


def parts_of(theirs: str) -> tuple[str, ...]:
    """The table's columns behind one of ours."""
    return theirs.parts if isinstance(theirs, Joined) else (theirs,)


def expected_names(names: Collection[str], renamed: Mapping[str, object]) -> set[str]:
    """Everything, folded, that a header may call these columns."""
    for name in renamed:
        if name not in (*_KNOWN, BY, *names):
            raise InputError(
                f"--column {name}={renamed[name]}: gpucal has no column {name}. Its own name "
                f"comes first, and is one of {', '.join(dict.fromkeys([*names, *_KNOWN]))}"
            )
    aliases = [_ALIASES[name] for name in names if name in _ALIASES]
    theirs = [part for given in renamed.values() for part in (str(given), *str(given).split(","))]
    return {bare_name(name) for name in (*names, *aliases, *theirs)} - {""}


def find_columns(
    table: Table, need: Collection[str], want: Collection[str], renamed: Mapping[str, object]
) -> dict[str, str]:
    """The table's name for each needed column, and for each wanted one that it has."""
    found = {}
    for name in (*need, *want):
        if name in renamed:
            found[name] = _renamed(table, name, str(renamed[name]))
        elif theirs := _match(table, name, name) or _match(table, name, _ALIASES.get(name, name)):
            found[name] = theirs
    if absent := [name for name in need if name not in found]:
        raise InputError(
            f"{table.label} has no column {', '.join(absent)}. {table.describe_columns()}. "
            + _remedy(table, absent, renamed)
        )
    if len({len(parts_of(found[name])) for name in ("ch1", "ch2") if name in found}) > 1:
        raise InputError("--column must name as many columns for ch1 as for ch2")
    core = [name for name in (*CHANNELS, *TIMES, "s12") if name in found]
    for name in core:
        if len(same := [other for other in core if found[other] == found[name]]) > 1:
            raise InputError(
                f"{table.label}: column {found[name]} would be both {' and '.join(same)}"
            )
    return found


def find_by(table: Table, by: str, renamed: Mapping[str, object]) -> str:
    """The table's name for the column that constants change with."""
    for ours in (BY, by):
        if ours in renamed:
            return _renamed(table, ours, str(renamed[ours]))
    if theirs := _match(table, BY, by) or _match(table, BY, _ALIASES.get(by, by)):
        return theirs
    raise InputError(
        f"{table.label} has no column {by}, which the constants change with. "
        f"{table.describe_columns()}. Name yours with --column {by}=NAME"
    )


def find_compared(table: Table, name: str, renamed: Mapping[str, object]) -> str:
    """The table's name for a column of ``--where``, which may also go by ours."""
    if name in renamed and name not in table.names:
        return _renamed(table, name, str(renamed[name]))
    if theirs := _match(table, name, name, exact_first=True) or _match(
        table, name, _ALIASES.get(name, name)
    ):
        return theirs
    raise InputError(
        f"{table.label} has no column {name}, which --where compares; text goes in quotes. "
        + table.describe_columns()
    )


def unused_names(table: Table, used: Collection[str]) -> list[str]:
    """The table's columns that are not ``used``, are none of ours, and can stand in ``--where``."""
    ours = {fold(name) for name in (*_KNOWN, *_ALIASES.values())}
    names = (name for name in table.names if name not in used and table.names.count(name) == 1)
    return [name for name in names if name.isidentifier() and fold(name) not in ours]


def _match(table: Table, ours: str, theirs: str, *, exact_first: bool = False) -> str | None:
    if exact_first and theirs in table.names and f"{theirs} " not in table.names:
        return theirs
    matches = [name for name in table.names if fold(name) == fold(theirs)]
    matches = matches or [name for name in table.names if bare_name(name) == fold(theirs)]
    if len(matches) > 1:
        raise InputError(
            f"{table.label} has {len(matches)} columns named {theirs}: choose one by position, "
            f"as in --column {ours}={table.names.index(matches[0])}"
        )
    return matches[0] if matches else table.aliases.get(fold(theirs))


def _renamed(table: Table, ours: str, theirs: str) -> str:
    if match := _match(table, ours, theirs, exact_first=True):
        return match
    if theirs.isdecimal() and len(theirs) < 10 and int(theirs) < len(table.names):
        return table.names[int(theirs)]
    if "," in theirs and ours in LABELS:
        parts = tuple(_renamed(table, ours, part.strip()) for part in theirs.split(","))
        if len(set(parts)) < len(parts):
            raise InputError(f"--column {ours}={theirs} names a column twice")
        joined = Joined(",".join(parts))
        joined.parts = parts
        return joined
    raise InputError(
        f"{table.label} has no column {theirs} (--column {ours}={theirs}). "
        + table.describe_columns()
    )


def _remedy(table: Table, absent: list[str], renamed: Collection[str]) -> str:
    names = {bare_name(name) for name in table.names}
    if absent == ["s12"]:
        return (
            "s12 is the expected t1 − t2: name its column with --column s12=NAME, take it from "
            "d1 and d2 with --speed V, or say that it is zero with --s12 0"
        )
    if absent[:2] == ["t1", "t2"]:
        return "Name yours with --column t1=NAME, or a column of t1 − t2 with --column dt=NAME"
    if "ch1" in absent and {"channel", "time"} & {*names, *renamed}:
        return (
            "These look like hits: fit their events whole with --events, or match them with "
            "--window NS or --detector FILE.toml, here or in `gpucal pairs`"
        )
    if "channel" in absent and {"ch1", "ch2"} <= names:
        return "These look like pairs, which need no --window or --detector, and no --events"
    if not any(name in _KNOWN for name in absent):
        return "Rename the column in the file"
    return f"Name yours with --column {absent[0]}=NAME"
