"""What runs on a Dask worker: one share of the pairs, resident in the worker's own back end.

A task names the shard and the version of its state. A worker that lacks that version says so
and is sent the recipe, so any worker can take over from one that died.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpucal._backends.model import Design, Links
from gpucal._backends.select import Choice, with_backend
from gpucal._base.types import Array
from gpucal._data.channels import find_channels
from gpucal._data.pairs import PackedPairs, index_type

Call = tuple[str, tuple[Any, ...]]

_KEEP_SECONDS = 0.2


class Recipe(NamedTuple):
    load: Callable[[], PackedPairs]
    changes: list[Call]


class Plan(NamedTuple):
    """What the shards must agree on."""

    channels: Array
    columns: tuple[str, ...]
    first_rows: list[int]
    choice: Choice


class Reply(NamedTuple):
    value: Any


class Shard:
    def __init__(self, recipe: Recipe, number: int, version: int) -> None:
        self._pairs, self._number = recipe.load(), number
        self._factors: dict[int, Links | None] = {}
        for name, arguments in recipe.changes:
            self.perform(name, arguments)
        self.version = version

    def perform(self, name: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self if hasattr(self, name) else self._backend, name)(*arguments)

    def describe(self) -> tuple[int, PackedPairs]:
        """The number of pairs, and all about them but their rows."""
        return len(self._pairs), self._pairs.select(np.empty(0, int))

    def open(self, plan: Plan) -> tuple[str, list[str]]:
        """Move on to the channels of all shards, so that their vectors simply add up."""
        pairs, channels = self._pairs, plan.channels
        if not np.array_equal(pairs.channels, channels):
            rows = find_channels(channels, pairs.channels).astype(index_type(len(channels)))
            pairs = replace(pairs, first=rows[pairs.first], second=rows[pairs.second])
        self._pairs = replace(
            pairs,
            channels=channels,
            columns={name: pairs.columns[name] for name in plan.columns},
            origin=replace(pairs.origin, excerpt={}),  # it would travel with every sample
        )
        self._backend, warnings = with_backend(
            plan.choice, self._pairs, lambda backend: backend, plan.first_rows[self._number]
        )
        return f"{self._backend.name} ({self._backend.device})", warnings

    def configure(self, design: Design, edition: int) -> None:
        """Factors of one edition must stay one object, or the back end would reset its weights."""
        self._factors = {edition: self._factors.get(edition, design.factors)}
        self._backend.configure(design._replace(factors=self._factors[edition]))


# By run and number.
_RESIDENT: dict[str, dict[int, Shard]] = {}


def perform(
    run: str, number: int, versions: tuple[int, int], call: Call, recipe: Recipe | None
) -> Reply | None:
    """Call the shard, taking it from one version to the next; None if it is not here."""
    shards = _RESIDENT.get(run, {})
    if recipe is not None:
        shards = _RESIDENT.setdefault(run, shards)
        shards.pop(number, None)
        shards[number] = Shard(recipe, number, versions[0])
    shard = shards.get(number)
    if shard is None or shard.version != versions[0]:
        return None
    value = shard.perform(*call)
    shard.version = versions[1]
    return Reply(value)


def keep(run: str) -> None:
    """A task that lasts as long as its client wants it, and holds none of the worker's slots.

    It keeps an adaptive cluster from retiring the worker between two steps, and it frees the
    pairs of a client that was killed.
    """
    from distributed import get_worker, secede

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()
    while task.state != "cancelled" and worker.status.name in ("running", "paused"):
        time.sleep(_KEEP_SECONDS)
    release(run)


def release(run: str) -> None:
    _RESIDENT.pop(run, None)
