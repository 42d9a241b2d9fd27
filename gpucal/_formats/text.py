"""Delimited text. Arrow parses each block; only what it cannot take is looked at more closely."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gpucal._base.errors import InputError
from gpucal._data.arrays import EXACT_IN_FLOAT, as_column, split_empty, with_empty
from gpucal._formats.arrow import limit_threads, to_arrow
from gpucal._formats.cells import EMPTY_WORDS, parse_cells, refuse_text
from gpucal._formats.dialect import COMMENT, Dialect, find_dialect
from gpucal._formats.lines import MAX_LINE, Lines
from gpucal._formats.ragged import close_last_column
from gpucal._formats.table import Chunk, Table, fold, read_ahead

BLOCK_BYTES = 1 << 24
_HEAD_BYTES = 1 << 18
# Numbers that are padded with zeros, and numbers with more digits than a float holds.
_TRAITS = {"padded": r"^\s*0[\dxX]", "long": r"^\s*-?(\d{16}|\d{10,}[.,]\d{8})"}
_COMMENT = re.compile(rb"\n" + COMMENT.encode() + rb"([^\n]*)")
# As CAEN's Janus gives the size of the counts in columns such as ToA_LSB.
_STATED_TICK = re.compile(r"LSB(?:_Value_ns:|: *(?=[\d.]+ ?ns))(\d*\.?\d+)")


def _head_of(path: Path) -> str:
    with closing(Lines(path).blocks(_HEAD_BYTES)) as blocks:
        return next(blocks, b"").decode()


def _names_of_first_part(path: Path, dialect: Dialect, expected: Collection[str]) -> list[str]:
    """A DAQ such as CoMPASS goes on from run.csv in run_1.csv, and does not repeat the header."""
    first = path.with_name(re.sub(r"_\d+(?=\.[A-Za-z][\w.]*$)", "", path.name))
    with suppress(InputError, OSError):
        if first != path and first.is_file():
            found = find_dialect(str(first), _head_of(first).split("\n"), expected)
            is_alike = found.delimiter == dialect.delimiter and found.header is not None
            if is_alike and {*map(len, found.sample)} == {*map(len, dialect.sample)}:
                dialect.runs_on, dialect.surplus = found.runs_on, found.surplus
                return found.names
    return []


class TextTable(Table):
    def __init__(self, path: Path, expected: Collection[str]) -> None:
        self._lines, head = Lines(path), _head_of(path)
        lines = head.split("\n")
        dialect = find_dialect(str(path), lines, expected)
        if dialect.header is None and (names := _names_of_first_part(path, dialect, expected)):
            dialect.names = dialect.header = names
            self.is_continuation = True
        self._dialect, self._decimal, self._as_names = dialect, ".", set[str]()
        rows = self._lines.size() * head.count("\n") // len(head)
        super().__init__(str(path), dialect.names[: len(dialect.names) - dialect.surplus], rows)
        tick = _STATED_TICK.search("\n".join(lines[: dialect.skip]))
        counted = (name for name in self.names if fold(name).endswith("_lsb"))
        self.units = dict.fromkeys(counted, f"{tick[1]}ns" if tick else "LSB")

    def take_as_names(self, name: str, most_decimals: int) -> None:
        at = self.names.index(name)
        cells = [row[at] for row in self._dialect.sample if row[at:] and row[at] not in EMPTY_WORDS]
        pattern = re.compile(rf"'?\d+\.\d{{1,{most_decimals}}}")
        if all(map(pattern.fullmatch, cells)) and any(c.rstrip("0")[-1] != "." for c in cells):
            self._as_names.add(name)

    def describe_columns(self) -> str:
        if self._dialect.header is not None:
            return super().describe_columns()
        return (
            f"It has no header, so its {len(self.names)} columns go by their positions, from 0, "
            "as NAME"
        )

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        self._decimal = self._dialect.decimal_mark(self.label, names)
        return (chunk for _, chunk in self._parsed(names))

    def _parsed(self, names: Sequence[str]) -> Iterator[tuple[bytes, Chunk]]:
        limit_threads()
        surplus = self._dialect.names[len(self.names) :]
        for line, block in read_ahead(self._blocks()):
            table = None
            with suppress(pa.ArrowInvalid):
                table = self._parse(block, [*names, *surplus])
            # Filler leaves an empty cell or text in every column.
            if table is None or not any(map(_is_all_numbers, table.columns)):
                block = self._without_filler(block)
                try:
                    table = self._parse(block, [*names, *surplus])
                except pa.ArrowInvalid as error:
                    self._check_rows(block, line)
                    raise InputError(f"cannot read {self.label}: {error}") from error
            if b'"' in block and len(table) != block.count(b"\n") + (not block.endswith(b"\n")):
                self._check_rows(block, line)  # an open quote swallows rows without complaint
            if any(table[name].null_count < len(table) for name in surplus):
                self._check_rows(block, line)
            if len(table):
                yield block, {name: self._typed(block, table[name], name) for name in names}

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        """The rows' blocks, each with its first line's number, and with comments blanked."""
        dialect, latest_event = self._dialect, list[bytes]()
        line, skip = 1, dialect.skip
        for block in self._lines.blocks(BLOCK_BYTES):
            while skip and block:
                at = 0
                while skip and at < len(block):
                    at, skip, line = block.find(b"\n", at) + 1 or len(block), skip - 1, line + 1
                block = block[at:]
            if b"#" in block:
                block = _COMMENT.sub(self._blank_comment, b"\n" + block)[1:]
                if b'"' not in block and self._dialect.delimiter == " ":
                    block = re.sub(rb"[ \t]#[^\n]*", b"", block)
            if dialect.event_columns:
                block = dialect.event_columns.fill(block, latest_event)
            if dialect.delimiter == " ":
                block = _single_spaced(block)
            if dialect.runs_on:
                block = close_last_column(block, dialect.delimiter, len(dialect.names))
            yield line, block
            line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))

    def _blank_comment(self, comment: re.Match[bytes]) -> bytes:
        header = [fold(name) for name in self._dialect.header or () if name]
        words = re.findall(r"[^\s,;|]+", comment[1].decode().casefold())
        if words != header and sorted(words) == sorted(header) and header:
            raise InputError(
                f"{self.label} has a second header, {comment[0].decode().strip()!r}, with the "
                "columns in another order: give the files that it was joined from"
            )
        return b"\n"

    def _without_filler(self, block: bytes) -> bytes:
        """With rows of empty cells, and the headers of joined files, blanked."""
        block = re.sub(rb'\n[ \t,;|"]+(?=\r?\n|\Z)', _blank_unless_quote, b"\n" + block)
        for cells in filter(None, (self._dialect.header, self._dialect.units)):
            names = (re.escape(fold(name).encode()) for name in cells if name)
            pattern = rb'[ \t,;|"]+'.join(names)
            block = re.sub(
                rb'(?i)\n[ \t,;|"]*' + pattern + rb'[ \t,;|"]*(?=\r?\n|\Z)', b"\n", block
            )
        return block[1:]

    def _parse(self, block: bytes, names: Sequence[str], as_text: bool = False) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block or b"\n"),
            pyarrow.csv.ReadOptions(column_names=self._dialect.names, block_size=MAX_LINE),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.delimiter, newlines_in_values=b'"' in block
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()) if as_text else None,
                null_values=[""] if as_text else EMPTY_WORDS,
                strings_can_be_null=True,
                decimal_point=self._decimal,
            ),
        )

    def _typed(self, block: bytes, column: Any, name: str) -> Any:
        if name in self._as_names:
            words = self._parse(block, [name], as_text=True)[name]
            words, empty = split_empty(parse_cells(words, self._decimal, verbatim=True))
            words = np.char.lstrip(words, "'")
            return with_empty(
                words, np.isin(words, EMPTY_WORDS) | (False if empty is None else empty)
            )
        if not _needs_care(column, block):
            return column
        if column.type != pa.string():
            column = self._parse(block, [name], as_text=True)[name]
        column = parse_cells(column, self._decimal)
        if self._lines.legacy and not "".join(map(str, set(column.tolist()))).isascii():
            self.warnings.append(
                f"{self.label} is not UTF-8, so the text in {name} was read as Windows-1252. "
                "If it looks wrong, save the file as UTF-8"
            )
        return column

    def copies(self, names: Sequence[str]) -> Iterator[tuple[Chunk, Chunk]]:
        self._decimal = self._dialect.decimal_mark(self.label, names)
        kinds = self._lasting_types()
        text = [name for name in self.names if kinds[name] == pa.string()]
        for block, chunk in self._parsed(self.names):
            strings = self._parse(block, text, as_text=True) if text else {}
            copy = chunk | {n: parse_cells(strings[n], self._decimal, verbatim=True) for n in text}
            yield chunk, {n: to_arrow(copy[n], n).cast(kinds[n], safe=False) for n in self.names}

    def _lasting_types(self) -> dict[str, Any]:
        """A column may turn from integers to floats or text at any row, so this takes a pass."""
        import pyarrow.compute as pc

        seen: dict[str, set[str]] = {name: set() for name in self.names}
        for block, chunk in self._parsed(self.names):
            strings = self._parse(block, self.names, as_text=True)
            for name, traits in seen.items():
                if (column := to_arrow(chunk[name], name)).null_count < len(column):
                    traits.add(str(column.type))
                for trait, pattern in _TRAITS.items():
                    if (
                        trait not in traits
                        and pc.any(pc.match_substring_regex(strings[name], pattern)).as_py()
                    ):
                        traits.add(trait)
        return {name: _holding(traits) for name, traits in seen.items()}

    def numbers(self, column: Any, name: str) -> Any:
        if column.dtype.kind == "U":
            raise refuse_text(column, name, self._decimal)
        return column

    def place(self, row: int) -> str:
        for line, block in self._blocks():
            for number, _ in self._rows(self._without_filler(block), line):
                if not row:
                    return f"{self.label}, line {number}"
                row -= 1
        return self.label

    def _rows(self, block: bytes, line: int) -> Iterator[tuple[int, list[str]]]:
        """Slowly, with line numbers, for messages."""
        text = io.StringIO(block.decode(), newline="")
        reader = csv.reader(text, delimiter=self._dialect.delimiter, strict=True)
        number = line
        try:
            for fields in reader:
                if fields:
                    yield number, fields
                number = line + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{self.label}, line {number}: a quote is misplaced or left open ({error})"
            ) from error

    def _check_rows(self, block: bytes, line: int) -> None:
        width = len(self._dialect.names)
        for number, fields in self._rows(block, line):
            inner = (row for cell in fields for row in cell.split("\n")[1:])
            if any(row.count(self._dialect.delimiter) >= width - 1 for row in inner):
                raise InputError(f"{self.label}, line {number}: a quote runs on over whole rows")
            if len(fields) != width or any(map(str.strip, fields[len(self.names) :])):
                shown = self._dialect.delimiter.join(fields)[:80]
                cause = "cut short" if len(fields) < width else "too long"
                raise InputError(
                    f"{self.label}, line {number}: the row is {cause}, with {len(fields)} fields "
                    f"for {len(self.names)} columns: {shown!r}. Mend it, or put # in front of it"
                )


def _blank_unless_quote(line: re.Match[bytes]) -> bytes:
    return line[0] if line[0].count(b'"') % 2 else b"\n"


def _needs_care(column: Any, block: bytes) -> bool:
    """Anything but integers, and floats too small to be rounded integers."""
    if column.type == pa.int64():  # Arrow takes the top bit of a hexadecimal number for a sign
        return b"x" in block and bool(re.search(rb"0x[89a-fA-F][\da-fA-F]{15}", block))
    if column.type != pa.float64():
        return bool(column.type != pa.null())
    for part in column.chunks:
        values, _ = split_empty(as_column(part, "text"))
        if np.abs(values).max(initial=0) >= EXACT_IN_FLOAT:
            return True
    return False


def _is_all_numbers(column: Any) -> bool:
    return column.type in (pa.int64(), pa.float64()) and not column.null_count


def _holding(traits: set[str]) -> Any:
    """The type that loses nothing of a column with these types and traits."""
    if traits - {"long"} in ({"int64"}, {"uint64"}):
        return pa.uint64() if "uint64" in traits else pa.int64()
    return pa.float64() if traits <= {"int64", "double"} else pa.string()


def _single_spaced(block: bytes) -> bytes:
    """One space between fields, and none at either end of a line."""
    text = np.frombuffer(block.replace(b"\t", b" ") + b"\n", np.uint8)
    text = text[(text != ord(" ")) | (np.roll(text, -1) > ord(" "))]
    return bytes(text[(text != ord(" ")) | (np.roll(text, 1) != ord("\n"))][:-1].data)
