"""From any table's chunks to NumPy columns under our names, with the unusable rows marked."""

from collections.abc import Collection, Iterator
from copy import copy
from itertools import islice
from typing import Any

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Progress
from gpucal._data.arrays import (
    EXACT_IN_FLOAT,
    CellError,
    as_column,
    as_times,
    split_empty,
    with_empty,
)
from gpucal._data.channels import as_labels, factorize, join_labels
from gpucal._data.intervals import FILE, as_ordered
from gpucal._data.pairs import CUT, EXCLUDED, TOO_FAINT
from gpucal._formats.arrow import concatenate
from gpucal._formats.opening import list_sources, open_table
from gpucal._formats.table import Chunk, Part, decoding, fold, read_ahead
from gpucal._reading.columns import (
    BY,
    CHANNELS,
    CHARGES,
    LABELS,
    NUMBERS,
    TIMES,
    expected_names,
    find_by,
    find_columns,
    find_compared,
    parts_of,
    unused_names,
)
from gpucal._reading.exclusions import Exclusions, absent_warnings
from gpucal._reading.markers import evident_marker, marked
from gpucal._reading.options import ReadOptions
from gpucal._reading.quantities import scale_factors, table_clock
from gpucal._reading.rows import Rows, common_counts, flat_lists
from gpucal._reading.where import Condition

_IN_TIME_UNIT = (*TIMES, "time_fraction", "s12", "expected")


class Reader:
    """The needed and wanted columns of one source."""

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        need: Collection[str],
        want: Collection[str],
        place: int = 0,
    ) -> None:
        """``place`` is the source's among the inputs."""
        self.source, self.options = source, options
        # Whether other inputs are read elsewhere, as on a cluster.
        self.is_share = isinstance(source, Part) and source.place is not None
        self.place = source.place if self.is_share else place
        self.numbers, self.labels, self.ordered = set(NUMBERS), set(LABELS), {BY}
        # Charges that only help: where they are unusable they are NaN, and no error.
        self._dispensable = {"q1", "q2"} & ({*want} - {*need})
        by = [BY, options.by] if options.by else []
        expected = expected_names([*need, *want, *by], options.columns)
        self.table = open_table(source, options.tree, expected)
        self.found = find_columns(self.table, need, want, options.columns)
        if options.by and (options.by != FILE or {BY, FILE} & {*options.columns}):
            self.found[BY] = find_by(self.table, options.by, options.columns)
        # A channel may be DETECTOR.CHANNEL, and a time stamp may name an event.
        for name in self.found.keys() & {*CHANNELS, "event"}:
            for part in parts_of(self.found[name]):
                self.table.take_as_names(part, 30 if name == "event" else 3)
        # Whether times that count backwards are turned round, so that later is larger.
        self.turns_times = options.counts_backwards
        self.clock = table_clock(self.table, self.found, options)
        self.factors = scale_factors(self.table, self.found, self.clock)
        self.exclusions = Exclusions(options.exclude)
        self._condition = None if options.where is None else Condition(options.where)
        self._compared = {
            _in_where(name): find_compared(self.table, name, options.columns)
            for name in (self._condition.names if self._condition else ())
        }
        self._rows_read, self._has_lists = 0, False

    @property
    def warnings(self) -> list[str]:
        """Doubts about what has been read so far."""
        return list(dict.fromkeys(self.table.warnings))

    @property
    def share_read(self) -> float:
        """From 0 to 1."""
        return min(self._rows_read / self.table.rows, 1) if self.table.rows else 0

    @property
    def expected_rows(self) -> int:
        """The table's estimate, until more than that have been read."""
        return max(self.table.rows, self._rows_read)

    def __iter__(self) -> Iterator[Rows]:
        return map(self._convert, self._decoded(self.table.chunks))

    def first_chunk(self) -> list[Rows]:
        """As a list, which is empty for a table without rows."""
        with decoding(self.table.label):
            return [*map(self._convert, islice(self.table.chunks(self._table_columns), 1))]

    def with_copies(self) -> Iterator[tuple[Rows, Chunk]]:
        """Each chunk beside all of its columns as the table has them."""
        return ((self._convert(chunk), whole) for chunk, whole in self._decoded(self.table.copies))

    def head(self, names: Collection[str], count: int) -> dict[str, Array]:
        """The first values of charges or labels, once the pairs have been read. None is dropped."""
        found = find_columns(self.table, (), names, self.options.columns)
        if not found:
            return {}
        other = copy(self)
        other.table, other._dispensable = copy(self.table), {*CHARGES}
        other.table.warnings, other._compared = [], {}
        other.found = found | ({"ch1": self.found["ch1"]} if self._has_lists else {})
        parts: dict[str, list[Array]] = {name: [] for name in found}
        left = count
        with decoding(self.table.label):
            for chunk in other.table.head(other._table_columns, count):
                for name, column in other._flattened(chunk)[1].items():
                    if name in CHARGES:
                        parts[name].append(other._charges(column[:left], name))
                    elif name in found:
                        parts[name].append(as_labels(column[:left], name))
                if (left := left - len(column)) <= 0:
                    return {
                        name: p[0] if len(p) == 1 else concatenate(p, name)
                        for name, p in parts.items()
                    }
        return {}

    @property
    def unused(self) -> list[str]:
        used = [part for theirs in self.found.values() for part in parts_of(theirs)]
        return unused_names(self.table, used)

    def head_as_stored(self, names: Collection[str], count: int) -> dict[str, Array]:
        """The first values of any of the table's columns, once the rows have been read."""
        other = copy(self)
        other._compared = {_in_where(name): name for name in names}
        other.found = dict([next(iter(self.found.items()))] * self._has_lists)
        parts: list[dict[str, Array]] = []
        with decoding(self.table.label):
            for chunk in self.table.head(other._table_columns, count):
                columns = other._flattened(chunk)[1]
                parts.append({name: columns[_in_where(name)][:count] for name in names})
                if (count := count - len(next(iter(columns.values())))) <= 0:
                    return {name: concatenate([one[name] for one in parts], name) for name in names}
        return {}

    @property
    def _table_columns(self) -> list[str]:
        every = (self.found | self._compared).values()
        return list(dict.fromkeys(part for theirs in every for part in parts_of(theirs)))

    def _decoded(self, read: Any) -> Iterator[Any]:
        self._rows_read = 0
        with decoding(self.table.label):
            yield from read_ahead(read(self._table_columns))

    def _convert(self, chunk: Chunk) -> Rows:
        rows = Rows(self._rows_read, None)
        self._rows_read += len(next(iter(chunk.values())))
        try:
            rows.counts, columns = self._flattened(chunk)
            self._has_lists = rows.counts is not None
            if self._condition:
                compared = {name: columns.pop(_in_where(name)) for name in self._condition.names}
                rows.reject(~self._condition.holds(compared), CUT)
            for name, column in columns.items():
                self._add(rows, name, column)
            if self.options.by and BY not in columns:
                rows.columns[BY] = np.full(len(column), self.place, np.int32)
        except CellError as error:
            row = int(rows.table_rows(error.row + 1)[-1])
            raise InputError(f"{self.table.place(row)}: {error}") from None
        except InputError as error:
            raise InputError(f"{self.table.label}: {error}") from None
        self._screen(rows)
        for name in rows.columns.keys() & _IN_TIME_UNIT if self.turns_times else ():
            rows.columns[name] = _negated(rows.columns[name])
        return rows

    def _flattened(self, chunk: Chunk) -> tuple[Array | None, dict[str, Array]]:
        """The values in each row, if there are lists; and the columns with one entry a value."""
        every = self.found | self._compared
        lists = {
            (name, part): flat
            for name, theirs in every.items()
            for part in parts_of(theirs)
            if (flat := flat_lists(chunk[part], name))
        }
        optional = {*self._dispensable, *self._compared}
        binding = [(name, flat[1]) for (name, _), flat in lists.items() if name not in optional]
        counts, columns = common_counts(binding) if binding else None, {}

        def spread(name: str, part: str) -> Array:
            if (flat := lists.get((name, part))) is None:
                column = as_column(chunk[part], name)
                return column if counts is None else column.repeat(counts)
            if counts is None or (flat[1] != counts).any():
                raise InputError(f"{name} does not have one value for each hit")
            return as_column(flat[0], name)

        for name, theirs in every.items():
            try:
                parts = {part: spread(name, part) for part in parts_of(theirs)}
                columns[name] = parts[theirs] if theirs in parts else self._joined(name, parts)
            except InputError as error:
                if name not in self._dispensable:
                    raise
                self._do_without(error)
                size = len(chunk[theirs]) if counts is None else counts.sum()
                columns[name] = np.full(size, np.nan)
        return counts, columns

    def _joined(self, name: str, parts: dict[str, Array]) -> Array:
        """One label from several columns. A part that holds a marker is empty."""
        labels = []
        for theirs, column in parts.items():
            values, empty = split_empty(as_labels(column, theirs))
            if (missing := marked(values, self.options.markers, name)) is not None:
                empty = missing if empty is None else missing | empty
            labels.append(with_empty(values, empty))
        return join_labels(labels)

    def _do_without(self, error: InputError) -> None:
        warning = f"{self.table.label}: unusable charges are taken as unknown"
        if not any(earlier.startswith(warning) for earlier in self.table.warnings):
            self.table.warnings.append(f"{warning} ({error})")

    def _charges(self, column: Array, name: str) -> Array:
        """NaN for whatever is no charge."""
        try:
            values, empty = split_empty(as_times(column, self.found[name]))
        except InputError:
            self._do_without(InputError(f"{self.found[name]} holds more than numbers"))
            values, empty = split_empty(column)
            if values.dtype.kind != "U":
                return np.full(len(column), np.nan)
            words, codes = factorize(values)
            values = np.array([_float_or_nan(word) for word in words.tolist()])[codes]
        return _without(values, empty, marked(values, self.options.markers, name))

    def _add(self, rows: Rows, name: str, column: Array) -> None:
        theirs = self.found[name]
        if name in self.labels:
            column = as_labels(column, theirs)
        elif name in self._dispensable:
            column = self._charges(column, name)
        elif name in self.ordered:
            column = as_ordered(column, theirs)
        elif name in TIMES or name in self.numbers:
            if column.dtype.kind in "mM" and self.clock.unit != 1:
                raise InputError(f"{theirs} carries its own unit, so --time-unit does not apply")
            column = as_times(self.table.numbers(column, theirs), theirs)
        elif column.dtype.kind in "SUT":
            column = as_labels(column, theirs)
        values, empty = split_empty(column)
        missing = marked(values, self.options.markers, name)
        if name in (*self.labels, *self.ordered, *TIMES, "s12") or not _can_be_nan(values, name):
            rows.reject(empty, f"empty {fold(theirs) if name in self.ordered else name}")
            rows.reject(missing, "marked missing")
        else:
            values = _without(values, empty, missing)
        rows.columns[name] = values * self.factors[name] if name in self.factors else values

    def _screen(self, rows: Rows) -> None:
        rows.reject(self.exclusions.rows(rows.columns), EXCLUDED)
        for name, values in rows.columns.items():
            if name in CHARGES and self.options.min_charge is not None:
                rows.reject(~(values >= self.options.min_charge), TOO_FAINT)
        for name, values in rows.columns.items():
            if name in (*CHANNELS, *TIMES, "s12", "expected", "d1", "d2", "position"):
                marker = evident_marker(
                    values if rows.unusable is None else values[~rows.unusable], name
                )
                if marker is not None:
                    self.table.warnings.append(
                        f"{self.table.label}: {self.found[name]} holds {marker}, which looks like "
                        f"a marker for no value but was read as one. If so, add --missing {marker}"
                    )


def _negated(times: Array) -> Array:
    """Integers wrap modulo 2^64, which leaves their differences exact."""
    return (
        -times if times.dtype.kind == "f" else np.negative(times, dtype=np.int64, casting="unsafe")
    )


def _in_where(name: str) -> str:
    """A compared column's key, which none of ours has."""
    return f"{name} in --where"


def _without(values: Array, *absences: Array | None) -> Array:
    for absent in absences:
        if absent is not None and absent.any():
            values = np.where(absent, np.nan, values)
    return values


def _float_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def _can_be_nan(values: Array, name: str) -> bool:
    if name in NUMBERS or values.dtype.kind == "f":
        return True
    exact = EXACT_IN_FLOAT
    return (
        values.dtype.kind in "iu"
        and -exact < values.min(initial=0) <= values.max(initial=0) < exact
    )


def open_readers(
    sources: Any, options: ReadOptions, need: Collection[str], want: Collection[str]
) -> list[Reader]:
    """A reader for each source, all with the same columns. All are checked before any is read."""
    readers = [
        Reader(source, options, need, want, place)
        for place, source in enumerate(list_sources(sources))
    ]
    for name in want:
        having = [reader for reader in readers if name in reader.found]
        lacking = [reader for reader in readers if name not in reader.found]
        if having and lacking:
            cause = f"{having[0].table.label} has {name}, but {lacking[0].table.label} does not"
            if name in ("weight", "time_fraction"):
                raise InputError(f"{cause}: give it in every file or in none")
            readers[0].table.warnings.append(f"{cause}, so it is ignored")
            for reader in having:
                del reader.found[name]
    for reader in readers:
        if reader.clock != readers[0].clock:
            raise InputError(
                f"{readers[0].table.label} and {reader.table.label} have their times in different "
                "units: the inputs of one run must agree"
            )
    return readers


def closing_warnings(readers: list[Reader]) -> list[str]:
    """All doubts, once everything has been read."""
    warnings = [warning for reader in readers for warning in reader.warnings]
    met = set().union(*(reader.exclusions.met for reader in readers))
    if readers[0].is_share:
        return warnings
    return warnings + absent_warnings(readers[0].options.exclude, met)


def read_all(readers: list[Reader], progress: Progress) -> Iterator[tuple[Reader, Rows]]:
    """Every chunk of every reader."""
    for done, reader in enumerate(readers):
        for rows in reader:
            yield reader, rows
            progress("reading", done + reader.share_read, len(readers))
    progress("reading", len(readers), len(readers))
