"""A text file as blocks of whole lines in UTF-8, whatever its compression and encoding."""

import codecs
import io
from collections.abc import Generator
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

from gpucal._base.errors import InputError

MAX_LINE = 1 << 20
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
# Python has no module for these, but Arrow reads them. pzstd starts with a frame of its own.
_ARROW_COMPRESSIONS = {b"\x28\xb5\x2f\xfd": "zstd", b"P*M\x18": "zstd", b'\x04"M\x18': "lz4"}
# A compressed file's size is judged from this much of it, or from this much of its text.
_SAMPLE_PACKED, _SAMPLE_TEXT = 1 << 18, 1 << 29
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Lines:
    """Lines end in LF or CRLF. ``legacy`` says that bytes were taken as Windows-1252."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.legacy = False

    def size(self) -> int:
        """In bytes. For a large compressed file it is an estimate."""
        packed, text = self.path.stat().st_size, 0
        with self.path.open("rb") as file, _unpacked(file) as stream:
            if stream is file:
                return packed
            while (file.tell() < _SAMPLE_PACKED or packed == file.tell()) and text < _SAMPLE_TEXT:
                if not (count := len(stream.read(MAX_LINE))):
                    break
                text += count
            return text * packed // file.tell()

    def blocks(self, size: int) -> Generator[bytes, None, None]:
        """Blocks of about this many bytes, which end outside quotes."""
        with self.path.open("rb") as file, _unpacked(file) as stream:
            encoding = _recoding(stream.read(4096))
        with ExitStack() as stack:
            stream = stack.enter_context(_unpacked(stack.enter_context(self.path.open("rb"))))
            # Latin-1 passes every byte through, while the wrapper mends the line ends.
            text = encoding and stack.enter_context(io.TextIOWrapper(stream, encoding))
            target = "latin-1" if encoding == "latin-1" else "utf-8"

            def read(count: int) -> bytes:
                if text:
                    return text.read(count).encode(target) + self._line(
                        text.readline(MAX_LINE).encode(target)
                    )
                return bytes(stream.read(count) + self._line(stream.readline(MAX_LINE)))

            while block := read(size):
                for _ in range(16 if b'"' in block else 0):  # a stray quote never closes
                    if block.count(b'"') % 2 == 0:
                        break
                    block += read(0)
                yield self._in_utf8(block)

    def _line(self, line: bytes) -> bytes:
        if len(line) >= MAX_LINE:
            raise InputError(f"{self.path} has a line of over {MAX_LINE:,} bytes: it is no table")
        return line

    def _in_utf8(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(
                f"{self.path} is a binary file of an unknown format, or is corrupt. gpucal reads "
                "CSV, Parquet, ROOT, Feather, NumPy and HDF5"
            )
        if block.endswith(b"\x1a"):  # the end-of-file mark of DOS
            block = block[:-1]
        if block.isascii():
            return block
        block = block.replace(codecs.BOM_UTF8, b"")  # joined files have one each
        try:
            block.decode()
        except UnicodeDecodeError:
            self.legacy = True
            escaped = block.decode(errors="surrogateescape")
            return escaped.translate(_WINDOWS).encode()
        return block


def _unpacked(file: io.BufferedReader) -> Any:
    """The file itself, or a stream that decompresses it."""
    start = file.peek(8)
    for magic, module in _COMPRESSIONS.items():
        if start.startswith(magic):
            return import_module(module).open(file)
    if codec := _ARROW_COMPRESSIONS.get(start[:4]):
        import pyarrow as pa

        return io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(file, "r"), codec))
    return file


# Byte by byte, so that a name reads the same in every block.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def _recoding(start: bytes) -> str | None:
    """The encoding to decode from, or None where the bytes serve as they are."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) / 4 and 0 not in start[others::2]:
            return encoding
    return "latin-1" if b"\r" in start[:-1].replace(b"\r\n", b"") else None
