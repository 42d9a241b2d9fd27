"""Standard output and error that may be full or closed."""

import io
import os
import sys
from typing import Any

from gpucal._base.errors import InputError


class _Guarded(io.FileIO):
    """After a failure it takes everything and writes nothing, so that the exit is quiet."""

    # What to call it in the message. Nothing can be told of a failure of standard error.
    label: str | None = None
    _failed = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._failed else super().write(data)
        except OSError as error:
            self._failed = True
            if self.label is None:
                return len(data)
            raise InputError(f"cannot write to {self.label}: {error.strerror}") from None


def guard_streams() -> None:
    """Make a failure to print an ``InputError``, which no library takes for its own."""
    for number, name in (1, "stdout"), (2, "stderr"):
        stream = getattr(sys, name)
        if stream is not getattr(sys, f"__{name}__"):  # a caller captures it
            continue
        if stream is None:
            # Read-only, so that writes fail, and no file that is opened later gets its number.
            os.dup2(os.open(os.devnull, os.O_RDONLY), number)
        raw = _Guarded(number, "w", closefd=False)
        raw.label = "standard output" if number == 1 else None
        encoding = stream.encoding if stream else "utf-8"
        buffered = io.BufferedWriter(raw)
        setattr(sys, name, io.TextIOWrapper(buffered, encoding, "backslashreplace", None, True))
