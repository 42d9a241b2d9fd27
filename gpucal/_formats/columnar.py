"""Parquet and Feather files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpucal._formats.arrow import limit_threads
from gpucal._formats.table import CHUNK_ROWS, NOTES_KEY, UNIT_KEYS, Chunk, Part, Table

# Rows of a table with per-event lists, which hold many values each.
_EVENT_ROWS = 1 << 14


class ParquetTable(Table):
    def __init__(self, part: Part) -> None:
        import pyarrow.parquet as pq

        with pa.OSFile(part.path) as file:
            parquet = pq.ParquetFile(file)
        self._schema, self._metadata = parquet.schema_arrow, parquet.metadata
        groups = range(self._metadata.num_row_groups)
        self.group_rows = [self._metadata.row_group(group).num_rows for group in groups]
        self._groups = groups if part.row_groups is None else part.row_groups
        rows = sum(self.group_rows[group] for group in self._groups)
        super().__init__(part.path, self._schema.names, rows)
        self.notes, self.units = notes_of(self._schema), _units_of(self._schema)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return self.head(names, CHUNK_ROWS)

    def head(self, names: Sequence[str], rows: int) -> Iterator[Chunk]:
        import pyarrow.parquet as pq

        limit_threads()
        nested = any(pa.types.is_nested(self._schema.field(name).type) for name in names)
        with pa.OSFile(self.label) as file:
            parquet = pq.ParquetFile(
                file,
                metadata=self._metadata,
                pre_buffer=False,
                buffer_size=1 << 20,  # or a huge row group is held whole
                page_checksum_verification=True,
            )
            size = _EVENT_ROWS if nested else min(rows, CHUNK_ROWS)
            for batch in parquet.iter_batches(size, list(self._groups), list(names)):
                yield {name: batch.column(name) for name in names}

    def place(self, row: int) -> str:
        return super().place(row + sum(self.group_rows[: self._groups.start]))


class FeatherTable(Table):
    def __init__(self, path: Path) -> None:
        with pa.OSFile(str(path)) as file:
            schema = _open_feather(file).schema
            super().__init__(str(path), schema.names, file.size() // (8 * len(schema)))
        self.notes, self.units = notes_of(schema), _units_of(schema)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        limit_threads()
        wanted = pa.ipc.IpcReadOptions(included_fields=[self.names.index(name) for name in names])
        with pa.OSFile(self.label) as file:
            batches = reader = _open_feather(file, wanted)
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate(full=True)  # the format has no checksum
                for start in range(0, len(batch), CHUNK_ROWS):
                    yield {name: batch.column(name).slice(start, CHUNK_ROWS) for name in names}


def notes_of(schema: Any) -> bytes:
    return bytes((schema.metadata or {}).get(NOTES_KEY.encode(), b""))


def _units_of(schema: Any) -> dict[str, str]:
    return {
        field.name: unit.decode(errors="replace").strip()
        for field in schema
        for key, unit in (field.metadata or {}).items()
        if re.fullmatch(UNIT_KEYS.encode(), key)
    }


def _open_feather(file: Any, options: Any = None) -> Any:
    opener = pa.ipc.open_file if file.read(6) == b"ARROW1" else pa.ipc.open_stream
    file.seek(0)
    return opener(file, options=options)
