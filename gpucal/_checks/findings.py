"""A reason to doubt constants, and its place in a summary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._base.words import counted, some_of


class Bias(NamedTuple):
    """How far a significant misfit may have moved each constant. The errors grow to cover it."""

    sizes: Floats


class Spell(NamedTuple):
    """The rows of some channels, and the first and the last atom of ``--by`` that are in doubt."""

    rows: Array
    first: int
    last: int


@dataclass(frozen=True)
class Finding:
    """docs/findings.md lists the codes."""

    code: str
    # Cause and remedy. ``{channels}`` stands for the number of channels, and the first few.
    text: str
    # The rows of the channels concerned, worst first.
    rows: Array = field(default_factory=lambda: np.empty(0, np.intp))
    # What those channels become, or None if their constants stand.
    status: str | None = "suspect"
    # Where the doubt is only for a part of the run.
    spells: tuple[Spell, ...] = ()

    def entry(self, channels: Array) -> dict[str, Any]:
        ids = channels[self.rows]
        named = f"{counted(len(ids), 'channel')} ({some_of(ids)})"
        return entry(self.code, self.text.replace("{channels}", named), ids.tolist())


def entry(code: str, text: str, channels: Iterable[Any] = ()) -> dict[str, Any]:
    """A finding as it stands in a summary."""
    return {"code": code, "channels": list(channels), "text": text}


def inherited_findings(doubts: Iterable[str]) -> list[dict[str, Any]]:
    """For stored constants that must not be used as they are."""
    return [entry("unfit_constants", text) for text in dict.fromkeys(doubts)]


def worst_first(chosen: Array, badness: Array) -> Array:
    """The rows of the chosen channels."""
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(-badness[rows], kind="stable")]


def reported(entries: Sequence[dict[str, Any]], notes: Iterable[str]) -> dict[str, Any]:
    """The ``findings`` and ``warnings`` of a summary. A note is a warning that doubts nothing."""
    texts = [entry["text"] for entry in entries]
    return {"findings": list(entries), "warnings": list(dict.fromkeys([*texts, *notes]))}
