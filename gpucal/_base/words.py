"""Counts and lists as they stand in a message."""

from typing import Any


def some_of(items: Any, most: int = 5) -> str:
    """The first few of a list or array."""
    return ", ".join(map(str, items[:most])) + ", …" * (len(items) > most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
