"""Text whose rows differ in length by design, as digitisers write it, made regular.

Each form is accepted only where the first rows show it plainly, since a row that is too long or
too short is otherwise a fault. Every line stays one line, so messages keep their line numbers.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np

_WAVEFORM = re.compile(r"sample|wave|trace|pulse|wfm?\b", re.IGNORECASE)
_EVENT = re.compile(r"event|(?<![a-z])evt?|trg|trig|frame|shot|stamp", re.IGNORECASE)


def runs_on(names: Sequence[str], sample: Sequence[list[str]]) -> bool:
    """Whether the last column holds a waveform, with a delimiter between its samples."""
    extra = [sum(map(bool, row[len(names) :])) for row in sample]
    if _WAVEFORM.search(names[-1]):
        return any(extra)
    # Decimal commas would add at most one field for each column.
    return bool(extra) and min(extra) > len(names)


def close_last_column(block: bytes, delimiter: str, width: int) -> bytes:
    """With each row's fields from the last column on made one."""
    text = np.frombuffer(block, np.uint8).copy()
    marks = np.flatnonzero(text == ord(delimiter))
    if b'"' in block:
        marks = marks[np.searchsorted(np.flatnonzero(text == ord('"')), marks) % 2 == 0]
    firsts = np.searchsorted(marks, np.append(0, np.flatnonzero(text == ord("\n"))))
    place = np.arange(len(marks)) - np.repeat(firsts, np.diff(firsts, append=len(marks)))
    text[marks[place >= width - 1]] = ord(";" if delimiter == " " else " ")
    return text.tobytes()


@dataclass(frozen=True)
class EventColumns:
    """The first or last ``count`` of ``width`` columns, which only an event's first row fills."""

    delimiter: str
    width: int
    count: int
    leading: bool

    def fill(self, block: bytes, values: list[bytes]) -> bytes:
        """``values`` are the latest event's, and are kept up to date for the next block."""
        spaced, joint = self.delimiter == " ", self.delimiter.encode()
        rest = self.width - self.count
        shared, own = slice(rest, None), slice(rest)
        if self.leading:
            shared, own = slice(self.count), slice(-rest, None)
        lines = block.split(b"\n")
        for at, line in enumerate(lines):
            cells = line.split() if spaced else line.rstrip(b"\r").split(joint)
            if len(cells) == self.width and b"".join(cells[shared]).strip():
                values[:] = cells[shared]
                continue
            # Where blanks take no room, a row that is merely cut short has no indent.
            lacks = len(cells) == rest and (not self.leading or (spaced and line[:1].isspace()))
            if values and (lacks or len(cells) == self.width) and b"".join(cells).strip():
                lines[at] = joint.join(values + cells[own] if self.leading else cells[own] + values)
        return b"\n".join(lines)


def find_event_columns(
    names: Sequence[str], delimiter: str, lines: Sequence[str], sample: Sequence[list[str]]
) -> EventColumns | None:
    """The columns that many rows leave blank together, if one is an event's number or time."""
    width = len(names)
    if not sample or len(sample[0]) != width:
        return None
    blanks = [_blank_end(row, width) for row in sample]
    if delimiter == " ":  # the indent tells which end is missing
        indent = len(re.split(r"(?<=\S)\s", lines[0].expandtabs())[0])
        blanks = [
            count if line.expandtabs()[:indent].strip() else -count
            for count, line in zip(blanks, lines, strict=True)
        ]
    count, rows = Counter(filter(None, blanks)).most_common(1)[0] if any(blanks) else (0, 0)
    if blanks[0] or 3 * rows < len(blanks):
        return None
    for column in range(-count) if count < 0 else range(width - count, width):
        numbers = [row[column] for row, blank in zip(sample, blanks, strict=True) if not blank]
        counts_up = all(
            re.fullmatch(r"[0-9]{1,30}(\.[0-9]+)?", number) for number in numbers
        ) and all(Decimal(one) <= Decimal(two) for one, two in pairwise(numbers))
        if counts_up and _EVENT.search(names[column]):
            return EventColumns(delimiter, width, abs(count), leading=count < 0)
    return None


def _blank_end(row: list[str], width: int) -> int:
    """How many of the last cells are blank or absent; or of the first, as a negative number."""
    filled = [at for at, cell in enumerate(row[:width]) if cell] or [0]
    return -filled[0] or width - 1 - filled[-1]
