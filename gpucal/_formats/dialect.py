"""A text table's header, delimiter and decimal mark, found from its first lines."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from gpucal._base.errors import InputError
from gpucal._formats.table import fold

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
        if not any(word in text.casefold() for word in words):
            continue
        below = next((lines[row] for row in rows if row > at), None)
        for order, delimiter in enumerate(_DELIMITERS):
            # numpy.savetxt writes the header as given, whatever the rows' delimiter.
            for used in (delimiter, _likely_delimiter(below or text))[: 1 + is_comment(lines[at])]:
                fields = split(text, delimiter)
                if lines[at].startswith(f"#{used}") and used in ",;":
                    fields[0] = "#"  # a column of row numbers
                fits = below is None or len(split(below, used)) == len(fields)
                if matches := len(words & set(map(fold, fields))):
                    rank = (matches > 1, fits, matches, not is_comment(lines[at]))
                    ranked.append(
                        ((*rank, at if is_comment(lines[at]) else -at, -order), at, used, fields)
                    )
    positional = len(words) < len(expected)
    if ranked and (max(ranked)[0][1] or not positional):
        _, at, delimiter, header = max(ranked)
        _refuse_rival(label, lines, ranked)
        return _with_header(delimiter, header, at, [lines[row] for row in rows if row > at])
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
    sample = [lines[row] for row in rows if row >= at]
    above = [row for row in rows if row < at]
    if above and len(header := split(lines[above[-1]], delimiter)) == len(fields):
        return _with_header(delimiter, header, above[-1], sample)
    names = [str(position) for position in range(len(fields))]
    return Dialect(delimiter, names, at, None, [split(line, delimiter) for line in sample])


def _with_header(delimiter: str, header: list[str], at: int, rows: list[str]) -> Dialect:
    if delimiter == "\t" and rows and all(len(split(r, "\t")) != len(header) for r in rows[:3]):
        aligned = [name for name in header if name]
        if all(len(split(row, " ")) == len(aligned) for row in rows[:3]):
            delimiter, header = " ", aligned
    sample = [split(row, delimiter) for row in rows]
    names, surplus = list(header), 0
    if sample:
        while len(names) > len(sample[0]) and not names[-1]:
            names.pop()
        extra = sample[0][len(names) :]
        if extra and not any(extra):
            surplus = len(extra)
        elif len(extra) == 1 and delimiter in " \t" and _counts_rows(sample):
            names.insert(0, "")  # as R and DataFrame.to_string write row numbers
    unique: list[str] = []
    for name in names + [""] * surplus:
        while name in unique:
            name += " "  # still the same name when folded, so asking for it is ambiguous
        unique.append(name)
    return Dialect(delimiter, unique, at + 1, header, sample, surplus)


def _counts_rows(sample: list[list[str]]) -> bool:
    firsts = [row[0] for row in sample]
    return any(firsts == [str(n + start) for n in range(len(firsts))] for start in (0, 1))
