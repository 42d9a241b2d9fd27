"""Which of a table's columns is which of ours."""

from collections.abc import Collection, Mapping

from gpucal._base.errors import InputError
from gpucal._formats.table import Table, fold

CHANNELS = ("ch1", "ch2", "channel")
LABELS = (*CHANNELS, "event", "end")
TIMES = ("t1", "t2", "time")
CHARGES = ("q1", "q2", "charge")
NUMBERS = (*CHARGES, "s12", "d1", "d2", "weight", "position", "time_fraction")
# The column that constants change with.
BY = "by"
_KNOWN = (*LABELS, *TIMES, *NUMBERS)

# The layout of the paper's authors.
_ALIASES = {
    **{"ch1": "channelId1", "ch2": "channelId2", "t1": "time1", "t2": "time2"},
    **{"d1": "distance1", "d2": "distance2"},
}


def expected_names(names: Collection[str], renamed: Mapping[str, object]) -> set[str]:
    """Everything, folded, that a header may call these columns."""
    for name in renamed:
        if name not in (*_KNOWN, *names):
            raise InputError(
                f"--column {name}={renamed[name]}: gpucal has no column {name}. Its own name "
                f"comes first, and is one of {', '.join(dict.fromkeys([*names, *_KNOWN]))}"
            )
    aliases = [_ALIASES[name] for name in names if name in _ALIASES]
    return {fold(str(name)) for name in (*names, *aliases, *renamed.values())}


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
            + _remedy(table, absent)
        )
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


def _match(table: Table, ours: str, theirs: str) -> str | None:
    matches = [name for name in table.names if fold(name) == fold(theirs)]
    if len(matches) > 1:
        raise InputError(
            f"{table.label} has {len(matches)} columns named {theirs}: choose one by position, "
            f"as in --column {ours}={table.names.index(matches[0])}"
        )
    return matches[0] if matches else None


def _renamed(table: Table, ours: str, theirs: str) -> str:
    if theirs in table.names and f"{theirs} " not in table.names:
        return theirs
    if match := _match(table, ours, theirs):
        return match
    if theirs.isdecimal() and int(theirs) < len(table.names):
        return table.names[int(theirs)]
    raise InputError(
        f"{table.label} has no column {theirs} (--column {ours}={theirs}). "
        + table.describe_columns()
    )


def _remedy(table: Table, absent: list[str]) -> str:
    names = {fold(name) for name in table.names}
    if absent == ["s12"]:
        return (
            "s12 is the expected t1 − t2: name its column with --column s12=NAME, take it from "
            "d1 and d2 with --speed V, or say that it is zero with --s12 0"
        )
    if "ch1" in absent and {"channel", "time"} <= names:
        return "These look like hits: make pairs of them with `gpucal pairs`"
    if not any(name in _KNOWN for name in absent):
        return "Rename the column in the file"
    return f"Name yours with --column {absent[0]}=NAME"
