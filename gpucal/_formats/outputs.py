"""Outputs appear whole or not at all, and an unusable destination is found before the work."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gpucal._base.errors import InputError
from gpucal._formats.table import PathName, file_identity

GZIPPED_TEXT = (".csv.gz", ".tsv.gz")


def suffix_of(path: PathName) -> str:
    """The extension that picks the format."""
    both = "".join(Path(path).suffixes[-2:]).lower()
    return both if both in GZIPPED_TEXT else Path(path).suffix.lower()


def check_outputs(
    paths: Iterable[PathName], *, inputs: Iterable[PathName] = (), suffixes: Collection[str]
) -> None:
    """Refuse a destination that cannot or must not be written."""
    paths = list(paths)
    check_distinct(paths, inputs)
    for path in map(Path, paths):
        with _writing([path]):
            if path.is_dir():
                raise InputError(f"{path} is a folder: name a file to write")
            if suffix_of(path) not in suffixes:
                raise InputError(f"{path}: the extension must be one of {', '.join(suffixes)}")
            with _scratch_beside(path) as probe:
                probe.write_bytes(b"\0")  # finds a disk that is already full


def check_distinct(outputs: Iterable[PathName], inputs: Iterable[PathName]) -> None:
    taken = {file_identity(path): "is also an input: choose another name" for path in inputs}
    for path in outputs:
        if cause := taken.get(file_identity(path)):
            raise InputError(f"the output {path} {cause}")
        taken[file_identity(path)] = "is named twice"


@contextmanager
def atomic_outputs(paths: Iterable[PathName]) -> Iterator[list[Path]]:
    """Temporary paths to write to, which all take their places once the block has succeeded."""
    finals = [Path(path) for path in paths]
    with ExitStack() as stack:
        drafts = [stack.enter_context(_scratch_beside(path)) for path in finals]
        with _writing(finals, drafts):
            yield drafts
            written = [pair for pair in zip(drafts, finals, strict=True) if pair[0].exists()]
            for draft, final in written:
                with draft.open("rb") as file:
                    os.fsync(file.fileno())  # a network disk may report that it is full only now
                if final.exists():
                    shutil.copymode(final, draft)
            for draft, final in written:
                draft.replace(final.resolve())


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    """A path of the same name in a hidden folder on the same file system."""
    with _writing([path]):
        target = path.resolve()  # write through a link, not over it
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        folder = tempfile.mkdtemp(prefix=".gpucal-", dir=target.parent)
    try:
        yield Path(folder, path.name)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _writing(finals: list[Path], drafts: Iterable[Path] = ()) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        named = dict(zip(map(str, drafts), finals, strict=False)).get(str(error.filename))
        where = named or " or ".join(map(str, finals))
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {where}: {cause}") from error
