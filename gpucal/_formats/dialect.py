"""A text table's header, delimiter and decimal mark, found from its first lines."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

from gpucal._base.errors import InputError
from gpucal._formats.ragged import EventColumns, find_event_columns, runs_on
from gpucal._formats.table import KNOWN_UNIT, bare_name, fold

# A space stands for any run of spaces and tabs.
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|NaN")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SAMPLE_LINES = 500
# How a comment starts. A spreadsheet's error in the first cell is none.
COMMENT = r"[ \t]*#(?!N/A|[A-Z/0]+[!?](?:[,;\t]))"
# A possible header's rank, line, delimiter and fields.
_Candidate = tuple[tuple[int, ...], int, str, list[str]]


@dataclass
class Dialect:
    """``names`` has one entry for each field of a row, and ``skip`` lines precede the rows."""

    delimiter: str
    names: list[str]
    skip: int
    # The header's fields, to know it again where files were joined.
    header: list[str] | None
    # The first rows, split.
    sample: list[list[str]] = field(default_factory=list)
    # Fields after the named ones, which trailing delimiters make and which must be empty.
    surplus: int = 0
    # The row of units beneath the header, which ``names`` have taken in.
    units: list[str] | None = None
    # Whether the last column is a waveform, with the delimiter between its samples.
    runs_on: bool = False
    event_columns: EventColumns | None = None

    def decimal_mark(self, label: str, names: Collection[str]) -> str:
        """The mark that these columns use, unless it may as well separate thousands."""
        at = [self.names.index(name) for name in names]
        cells = [row[i] for row in self.sample for i in at if i < len(row)]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        usual, other = ",." if self.delimiter == ";" else ".,"
        for mark in (usual, other):
            if any(mark in cell and not _THOUSANDS.fullmatch(cell) for cell in numbers):
                return mark
        if doubtful := [cell for cell in numbers if other in cell]:
            raise InputError(
                f"{label}: in {doubtful[0]}, the '{other}' may mark decimals or thousands. Save "
                "the file with commas between columns, decimal points and no thousands separators"
            )
        return usual


def is_comment(line: str) -> bool:
    return bool(re.match(COMMENT, line))


def split(line: str, delimiter: str) -> list[str]:
    """A line's fields, without padding."""
    line = " ".join(line.split()) if delimiter == " " else line.rstrip("\r\n")
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(delimiter)
    return [cell.strip() for cell in fields]


def _split_header(line: str, delimiter: str) -> list[str]:
    """A unit in brackets belongs to the name before it, and a no-break space is part of a name."""
    if delimiter == " ":
        line = re.sub(r"(?<=\S)[ \t](?=[\[(]\S+[\])](\s|$))|(?<=\w)\xa0(?=\w)", "\0", line)
    return [name.replace("\0", " ") for name in split(line, delimiter)]


def _header_over(line: str, delimiter: str, row: str | None, used: str) -> list[str]:
    """Pasted text may have no-break spaces between its names, so the row below decides."""
    fields = split(line, delimiter)
    return (
        fields if row and len(split(row, used)) == len(fields) else _split_header(line, delimiter)
    )


def _numbers_in(line: str, delimiter: str) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in split(line, delimiter))


def _likely_delimiter(line: str) -> str:
    """For a row of data. Commas come last, since they may mark decimals."""
    marked = [delimiter for delimiter in ";\t|" if delimiter in line.strip()]
    if marked:
        return marked[0]
    spaced = split(line, " ")
    aligned = len(spaced) > 1 and all(c.count(",") < 2 and c == c.strip(",") for c in spaced)
    return " " if aligned or "," not in line else ","


def _is_data(line: str) -> bool:
    delimiter = _likely_delimiter(line)
    filled = sum(map(bool, split(line, delimiter)))
    return not is_comment(line) and 2 <= _numbers_in(line, delimiter) == filled


def _is_blank(line: str) -> bool:
    return not line.strip(' \t\r,;|"')


def find_dialect(label: str, lines: list[str], expected: Collection[str]) -> Dialect:
    """The header is the line above the data that names the most expected columns."""
    filled = [at for at, line in enumerate(lines) if not _is_blank(line)]
    rows = [at for at in filled if not is_comment(lines[at])][:_SAMPLE_LINES]
    if not filled:
        raise InputError(f"{label} is empty")
    first_data = next(
        (at for at in rows if _is_data(lines[at])), rows[-1] + 1 if rows else len(lines)
    )
    words = {name for name in expected if not name.isdecimal()}
    ranked: list[_Candidate] = []
    for at in (at for at in filled if at < first_data):
        text = re.sub(r"^\s*#+(\s*\w+:\s)?", "", lines[at])
        if not any(word in fold(text) for word in words):
            continue
        below = next((lines[row] for row in rows if row > at), None)
        for order, delimiter in enumerate(_DELIMITERS):
            # numpy.savetxt writes the header as given, whatever the rows' delimiter.
            for used in (delimiter, _likely_delimiter(below or text))[: 1 + is_comment(lines[at])]:
                fields = _header_over(text, delimiter, below, used)
                if lines[at].startswith(f"#{used}") and used in ",;":
                    fields[0] = "#"  # a column of row numbers
                fits = below is None or len(split(below, used)) == len(fields)
                if matches := len(words & set(map(bare_name, fields))):
                    rank = (matches > 1, fits, matches, not is_comment(lines[at]))
                    ranked.append(
                        ((*rank, at if is_comment(lines[at]) else -at, -order), at, used, fields)
                    )
    positional = len(words) < len(expected)
    if ranked and (max(ranked)[0][1] or not positional):
        _, at, delimiter, header = max(ranked)
        _refuse_rival(label, lines, ranked)
        return _with_header(delimiter, header, at, lines, [row for row in rows if row > at])
    return _without_known_names(label, lines, rows)


def _refuse_rival(label: str, lines: list[str], ranked: list[_Candidate]) -> None:
    rank, at, _, header = max(ranked)
    for other, row, _, fields in ranked:
        if other[:4] == rank[:4] and row != at and [*map(fold, fields)] != [*map(fold, header)]:
            first, second = sorted((at + 1, row + 1))
            raise InputError(f"{label}: lines {first} and {second} are two different headers")


def _without_known_names(label: str, lines: list[str], rows: list[int]) -> Dialect:
    if not rows:
        raise InputError(f"{label} holds only comments")
    delimiter = _likely_delimiter(lines[rows[-1]])
    width = len(split(lines[rows[-1]], delimiter))
    # A title has another number of fields, or no number among them.
    for at in rows:
        fields = split(lines[at], delimiter)
        numbered = [cell for cell in fields if cell]
        if width > 2 and numbered == [*map(str, range(len(numbered)))] and len(numbered) > 2:
            raise InputError(
                f"{label}, line {at + 1}: {lines[at].strip()} may be a header of column numbers "
                "or a row. Replace it with names, or put names above it"
            )
        if _is_data(lines[at]) or (len(fields) == width and _numbers_in(lines[at], delimiter)):
            break
    above, rows = [row for row in rows if row < at], [row for row in rows if row >= at]
    if len(above) > 1 and _units_in(lines[above[-1]], delimiter, fields):
        rows.insert(0, above.pop())
    if above:
        header = _header_over(lines[above[-1]], delimiter, lines[at], delimiter)
        if len(header) == len(fields):
            return _with_header(delimiter, header, above[-1], lines, rows)
    names = [str(position) for position in range(len(fields))]
    return Dialect(delimiter, names, at, None, [split(lines[row], delimiter) for row in rows])


def _units_in(line: str, delimiter: str, row: list[str]) -> list[str] | None:
    """The cells of a row of units, such as "-,-,ps,ps", that stands above this row of data."""
    cells = split(re.sub(r"(?i)^\s*#+\s*(units?:)?", "", line), delimiter)
    if len(cells) > len(row):
        return None
    if any(cells) and all(re.fullmatch(r"-?|[\[(].*[\])]", cell) for cell in cells):
        return cells
    known = [at for at, cell in enumerate(cells) if re.fullmatch(KNOWN_UNIT, cell.strip("[]() "))]
    if not known or any(map(_NUMBER.fullmatch, cells)):
        return None
    return cells if any(_NUMBER.fullmatch(row[at]) for at in known) else None


def _with_header(
    delimiter: str, header: list[str], at: int, lines: list[str], rows: list[int]
) -> Dialect:
    """``rows`` are the lines below the header that are not blank or comments."""
    first = [lines[row] for row in rows[:3]]
    if delimiter == "\t" and first and all(len(split(r, "\t")) != len(header) for r in first):
        aligned = [name for name in header if name]
        if all(len(split(row, " ")) == len(aligned) for row in first):
            delimiter, header = " ", aligned
    names, units = list(header), None
    if data := [row for row in rows if row > at + 1]:
        units = _units_in(lines[at + 1], delimiter, split(lines[data[0]], delimiter))
    if units and len(units) == len(names):
        at, rows = at + 1, data
        bare = (unit.strip("[]() -") for unit in units)
        names = [f"{n} [{unit}]" if n and unit else n for n, unit in zip(names, bare, strict=True)]
    else:
        units = None
    below = [lines[row] for row in rows]
    dialect = Dialect(delimiter, names, at + 1, header, [split(r, delimiter) for r in below])
    dialect.units = units
    if below:
        _fit_to_rows(dialect, below)
    unique: dict[str, None] = {}
    for name in dialect.names + [""] * dialect.surplus:
        while name in unique:
            name += " "  # still the same name when folded, so asking for it is ambiguous
        unique[name] = None
    return replace(dialect, names=[*unique])


def _fit_to_rows(dialect: Dialect, lines: list[str]) -> None:
    """Account for rows that have other fields than the header."""
    names, sample, delimiter = dialect.names, dialect.sample, dialect.delimiter
    while len(names) > len(sample[0]) and not names[-1]:
        names.pop()
    extra = sample[0][len(names) :]
    if len(extra) == 1 and extra[0] and delimiter in " \t" and _counts_rows(sample):
        names.insert(0, "")  # as R and DataFrame.to_string write row numbers
    elif runs_on(names, sample):
        dialect.runs_on = True
    elif not any(extra):
        dialect.surplus = len(extra)
        dialect.event_columns = find_event_columns(names, delimiter, lines, sample)
    if dialect.event_columns:  # the decimal mark is judged column by column
        dialect.sample = [row for row in sample if len(row) == len(names)]


def _counts_rows(sample: list[list[str]]) -> bool:
    firsts = [row[0] for row in sample]
    return any(firsts == [str(n + start) for n in range(len(firsts))] for start in (0, 1))
