"""Writing a table chunk by chunk, in the format of its extension."""

import csv
import gzip
import io
import json
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from gpucal._base.errors import InputError
from gpucal._data.arrays import as_column, as_times, split_empty, with_empty
from gpucal._data.channels import factorize
from gpucal._formats.arrow import to_arrow
from gpucal._formats.cells import EMPTY_WORDS
from gpucal._formats.outputs import GZIPPED_TEXT, suffix_of
from gpucal._formats.table import KNOWN_UNIT, NOTES_KEY, PathName

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".feather", ".root", *GZIPPED_TEXT)

# Text that gets an apostrophe in front: what a spreadsheet would run, and what would be read
# back as a number, as empty or without its padding.
_NUMBER = r"[-+−]?([\d.,]+([ed][-+]?\d+)?|0x[\da-f]+|inf|infinity)"
_FORMULA = re.compile(rf"(?!{_NUMBER}$)\s*[-=+@]|['\t\r]", re.IGNORECASE)
_NOT_ITSELF = re.compile(rf"{_NUMBER}$|\s|.*\s$", re.IGNORECASE | re.DOTALL)

_Append = Callable[[Any], None]


class TableWriter:
    """A context manager whose ``write`` appends columns. The first chunk fixes their types.

    ``tree`` names a ROOT file's tree. With ``from_text``, text that looks like a number was read
    from text, and is written as it was. ``notes`` are kept by every format but text.
    """

    def __init__(
        self,
        path: PathName,
        *,
        tree: str = "gpucal",
        from_text: bool = False,
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        self._path, self._suffix = Path(path), suffix_of(path)
        if self._suffix not in TABLE_SUFFIXES:
            raise InputError(f"{path}: the extension must be one of {', '.join(TABLE_SUFFIXES)}")
        self._tree, self._from_text = tree, from_text
        self._notes = {NOTES_KEY: json.dumps(notes)} if notes else {}
        self._stack = ExitStack()
        self._append: _Append | None = None
        self._schema: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def write(self, columns: Mapping[str, Any]) -> None:
        """Append rows. Masked values are empty cells."""
        arrays = [to_arrow(values, name) for name, values in columns.items()]
        if self._suffix != ".parquet":
            arrays = [a.dictionary_decode() if hasattr(a, "dictionary") else a for a in arrays]
        batch = pa.RecordBatch.from_arrays(arrays, list(columns))
        if self._append is None:
            self._schema = batch.schema.with_metadata(self._notes) if self._notes else batch.schema
            self._append = self._open(self._stack.enter_context(self._path.open("w+b")))
        self._append(batch if batch.schema == self._schema else batch.cast(self._schema))

    def _open(self, file: Any) -> _Append:
        if self._suffix == ".root":
            return self._open_root(file)
        if self._suffix == ".parquet":
            import pyarrow.parquet as pq

            # A dictionary of floats rarely pays, and takes long to find that out.
            coded = [field.name for field in self._schema if not pa.types.is_floating(field.type)]
            writer = pq.ParquetWriter(
                file, self._schema, use_dictionary=coded, write_page_checksum=True
            )
        elif self._suffix == ".feather":
            writer = pa.ipc.new_file(file, self._schema)
        else:
            return self._open_text(file)
        append: _Append = self._stack.enter_context(writer).write_batch
        return append

    def _refuse(self, name: str, content: str) -> InputError:
        return InputError(
            f"column {name} holds {content}, which {self._suffix} cannot hold: write .parquet"
        )

    def _open_text(self, file: Any) -> _Append:
        import pyarrow.csv

        for field in self._schema:
            if pa.types.is_nested(field.type):
                raise self._refuse(field.name, "lists or records")
        if self._suffix in GZIPPED_TEXT:
            # The default level is far slower, and saves little.
            file = self._stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        delimiter = "\t" if self._suffix.startswith(".tsv") else ","
        header = io.StringIO()
        names = [f"'{name}" if _FORMULA.match(name) else name for name in self._schema.names]
        csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(names)
        file.write(header.getvalue().encode())

        def append(batch: Any) -> None:
            arrays, quoting = batch.columns, "none"
            for at, array in enumerate(arrays):
                if _is_text(array):
                    arrays[at], special = self._guarded(array)
                    quoting = "needed" if special else quoting
            options = pyarrow.csv.WriteOptions(
                include_header=False, delimiter=delimiter, quoting_style=quoting, batch_size=1 << 14
            )
            pyarrow.csv.write_csv(pa.RecordBatch.from_arrays(arrays, names), file, options)

        return append

    def _guarded(self, array: Any) -> tuple[Any, bool]:
        """The text with its apostrophes, and whether any of it needs quotes."""
        values, empty = split_empty(as_column(array, "text"))
        unique, codes = factorize(values.astype(str, copy=False))
        words = [f"'{word}" if self._needs_guard(word) else word for word in unique.tolist()]
        special = bool(re.search(r'[",;#\t\r\n]', "".join(words)))
        if words != unique.tolist() or array.type != pa.string():
            array = to_arrow(with_empty(np.array(words, str)[codes], empty), "text")
        return array, special

    def _needs_guard(self, word: str) -> bool:
        if _FORMULA.match(word):
            return True
        return bool(
            word and not self._from_text and (word in EMPTY_WORDS or _NOT_ITSELF.match(word))
        )

    def _open_root(self, file: Any) -> _Append:
        import uproot

        output = self._stack.enter_context(uproot.recreate(file))
        output.update(self._notes)
        trees: list[Any] = []

        def append(batch: Any) -> None:
            names = [
                _branch_name(name) or f"column{at}" for at, name in enumerate(batch.schema.names)
            ]
            branches = {n: self._branch(a, n) for n, a in zip(names, batch.columns, strict=True)}
            if not trees:
                types = {name: branch.type.content for name, branch in branches.items()}
                counter = _counter_namer(names)
                trees.append(output.mktree(self._tree, types, counter_name=counter))
            if len(batch):
                trees[0].extend(branches)

        return append

    def _branch(self, array: Any, name: str) -> Any:
        import awkward as ak

        if hasattr(array.type, "value_field"):
            content = self._branch(array.flatten(), name)
            if content.ndim > 1 or _is_text(array.flatten()):
                raise self._refuse(name, "lists of lists or of text")
            if pa.types.is_fixed_size_list(array.type) and not array.null_count:
                return ak.Array(content.to_numpy().reshape(len(array), array.type.list_size))
            return ak.unflatten(content, as_column(array.value_lengths().fill_null(0), name))
        if _is_text(array):
            words = ak.from_arrow(array.cast(pa.large_string()).fill_null(""))
            return ak.drop_none(words)
        if pa.types.is_nested(array.type):
            raise self._refuse(name, "records")
        values, empty = split_empty(as_column(array, name))
        if pa.types.is_boolean(array.type):
            values = values.astype(bool)
        elif values.dtype.kind in "mM":
            values = as_times(values, name)
        elif values.dtype.kind == "f":
            values = values.astype(np.float32 if values.itemsize <= 4 else np.float64)
        elif pa.types.is_integer(array.type):
            values = values.astype(str(array.type))
        else:
            raise self._refuse(name, str(array.type))
        if empty is not None and values.dtype.kind != "f":
            raise self._refuse(name, "integers with empty cells")
        return ak.Array(values if empty is None else np.where(empty, np.nan, values))


def _branch_name(name: str) -> str:
    """Units go in round brackets: to ROOT, square ones declare an array and a slash a type."""
    return re.sub(rf"/\s*({KNOWN_UNIT})$", r" (\1)", name).replace("[", "(").replace("]", ")")


def _counter_namer(names: list[str]) -> Callable[[str], str]:
    """ROOT stores a list's length in a branch of its own, whose name must be free."""

    def name_counter(name: str) -> str:
        counter = f"n{name}"
        while counter in names:
            counter += "_"
        return counter

    return name_counter


def _is_text(array: Any) -> bool:
    return not pa.types.is_nested(array.type) and any(
        k in str(array.type) for k in ("string", "binary")
    )
