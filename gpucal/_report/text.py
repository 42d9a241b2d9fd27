"""Labelled lines as plain text."""

import textwrap
from collections.abc import Iterable


def aligned(rows: Iterable[tuple[str, str]], columns: int | None = None) -> str:
    """With so many columns, long lines wrap between words and stay clear of the labels."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(wrapped(label.ljust(width), text, columns) for label, text in rows)


def wrapped(label: str, text: str, columns: int | None) -> str:
    if columns is None or not text:
        return label + text
    width = max(columns - len(label), 20)
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    lines = map(wrapper.wrap, text.split("\n"))
    return label + f"\n{' ' * len(label)}".join(part for line in lines for part in line)
