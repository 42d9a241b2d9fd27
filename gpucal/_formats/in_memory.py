"""Tables that a Python caller holds: data frames, Arrow, awkward, dicts, structured arrays."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any

from gpucal._base.errors import InputError
from gpucal._data.arrays import as_column, library_of
from gpucal._formats.table import CHUNK_ROWS, Chunk, Table


class MemoryTable(Table):
    def __init__(self, source: Any) -> None:
        columns = _columns_of(source)
        self._columns = {str(name): column for name, column in columns}
        rows = max((len(column) for _, column in columns if _is_column(column)), default=0)
        super().__init__("the table", [str(name) for name, _ in columns], rows)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return sliced(self.label, {name: _sliceable(self._columns[name], name) for name in names})


def sliced(label: str, columns: Mapping[str, Any]) -> Iterator[Chunk]:
    """Whole columns in chunks."""
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{label}: the columns differ in length: {lengths}")
    for start in range(0, max(lengths.values()), CHUNK_ROWS):
        yield {name: column[start : start + CHUNK_ROWS] for name, column in columns.items()}


def _columns_of(source: Any) -> list[tuple[Any, Any]]:
    library = library_of(source)
    if isinstance(source, Mapping):
        return list(source.items())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        levels = [name for name in source.index.names if name and name not in source.columns]
        return [(name, source.index.get_level_values(name)) for name in levels] + [*source.items()]
    if library == "polars" and hasattr(source, "lazy"):
        source, library = source.lazy().collect().to_arrow(), "pyarrow"
    if library == "pyarrow" and hasattr(source, "columns"):
        return list(zip(source.schema.names, source.columns, strict=True))
    names = source.fields if library == "awkward" else getattr(source, "dtype", None)
    if names := getattr(names, "names", names if library == "awkward" else None):
        return [(name, source[name]) for name in names]
    raise InputError(
        f"a {type(source).__name__} is not a table with named columns: give a path, a data frame, "
        "an Arrow or awkward table, a dict of columns or a structured array"
    )


def _is_column(value: Any) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _sliceable(column: Any, name: str) -> Any:
    """The column in a form that is sliced by position, and in Arrow if it holds lists."""
    if not _is_column(column):
        raise InputError(f"{name} must be a column, but is a single value")
    library = library_of(column)
    if library == "polars":
        return column.to_arrow()
    if library in ("pyarrow", "awkward") or getattr(column, "ndim", 1) > 1:
        return column
    objects = isinstance(column, list | tuple) or str(getattr(column, "dtype", "")) == "object"
    if objects and any(
        hasattr(item, "__len__") for item in column if not isinstance(item, str | bytes)
    ):
        import pyarrow as pa

        return pa.array(list(column))
    return as_column(column, name)
