"""A back end that sums other back ends, each on a Dask worker with its share of the pairs."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from gpucal._backends.base import Backend, Census, Edges, Sums, Terms, WeightCurve
from gpucal._backends.cluster import shard
from gpucal._backends.graph import link_labels, merge_edges
from gpucal._base.errors import BackendError, InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import common_channels
from gpucal._data.pairs import PackedPairs, no_pairs_error

_MOST_ATTEMPTS = 6
_WORKER_WAIT_SECONDS = 300


class ClusterBackend(Backend):
    """Each loader runs on a worker and returns a shard's pairs. ``local`` holds them there."""

    name = "dask"

    def __init__(
        self, client: Any, loaders: Sequence[Callable[[], PackedPairs]], local: str
    ) -> None:
        self._client, self._run = client, uuid.uuid4().hex
        self._loaders = dict(enumerate(loaders))
        workers = worker_addresses(client)
        self._homes = {number: workers[number % len(workers)] for number in self._loaders}
        # The latest call of each kind that changed the shards: enough to rebuild one.
        self._changes: dict[str, tuple[Any, ...]] = {}
        self._version = 0
        try:
            self._open(local)
        except BaseException:
            self.close()
            raise

    def _open(self, local: str) -> None:
        sizes, outlines = zip(*self._each("describe"), strict=True)
        self._loaders = {n: load for n, load in self._loaders.items() if sizes[n]}
        self.outline = _joined(outlines, sizes)
        self.channels = self.outline.channels
        first_rows = [0, *accumulate(sizes)]
        devices, warnings = zip(
            *self._change("open", self.channels, first_rows, local), strict=True
        )
        self.device = ", ".join(f"{n} × {device}" for device, n in Counter(devices).items())
        fresh = dict.fromkeys(text for some in warnings for text in some)
        self.outline = replace(self.outline, warnings=(*self.outline.warnings, *fresh))
        if not all("event" in part.columns for part in outlines if len(part.channels)):
            self.ignore_events()

    def _each(self, name: str, *arguments: Any, changes: bool = False) -> list[Any]:
        versions = self._version, self._version + changes
        values: dict[int, Any] = {}
        for attempt in range(_MOST_ATTEMPTS):
            futures = {
                number: self._submit(number, versions, (name, arguments), attempt)
                for number in self._loaders
                if number not in values
            }
            for number, reply in self._gather(futures).items():
                if reply is not None:
                    self._homes[number], values[number] = reply
            if len(values) == len(self._loaders):
                self._version = versions[1]
                return [values[number] for number in self._loaders]
        raise BackendError("the Dask workers keep losing their pairs; see the workers' logs")

    def _submit(
        self, number: int, versions: tuple[int, int], call: shard.Call, attempt: int
    ) -> Any:
        recipe = None
        if attempt or call[0] == "describe":
            recipe = shard.Recipe(self._loaders[number], list(self._changes.items()))
            workers = worker_addresses(self._client)
            if self._homes[number] not in workers:
                self._homes[number] = min(workers, key=list(self._homes.values()).count)
        # A partial keeps Dask from searching the arguments for task keys.
        task = partial(shard.perform, self._run, number, versions, call, recipe)
        return self._client.submit(
            task,
            key=f"gpucal-{call[0]}-{uuid.uuid4().hex}",
            workers=[self._homes[number]],
            allow_other_workers=True,
        )

    def _gather(self, futures: dict[int, Any]) -> dict[int, shard.Reply | None]:
        from distributed import KilledWorker

        try:
            return dict(self._client.gather(futures))
        except KilledWorker as error:
            raise BackendError(
                "Dask workers die on these pairs, most likely for lack of memory: use more "
                "workers, or give each more memory"
            ) from error
        except (CancelledError, OSError) as error:
            raise BackendError(f"lost the Dask scheduler: {error}") from error

    def _change(self, name: str, *arguments: Any) -> list[Any]:
        values = self._each(name, *arguments, changes=True)
        self._changes.pop(name, None)
        self._changes[name] = arguments
        return values

    def _sum(self, name: str, *arguments: Any) -> Array:
        total: Array = reduce(np.add, self._each(name, *arguments))
        return total

    def close(self) -> None:
        with suppress(Exception):  # a cluster that is gone holds nothing
            self._client.run(shard.release, self._run, on_error="ignore")

    def census(self) -> Census:
        pairs, events, lightest = zip(*self._each("census"), strict=True)
        return Census(
            sum(pairs),
            None if None in events else sum(events),
            None if None in lightest else min(lightest),
        )

    def labels(self, accepted_only: bool = False) -> Array:
        parts, size = self._each("labels", accepted_only), len(self.channels)
        return link_labels(size, np.tile(np.arange(size), len(parts)), np.concatenate(parts))

    def edges(self) -> Edges:
        return merge_edges(len(self.channels), self._each("edges"))

    def tick(self) -> float:
        return float(max(self._each("tick")))

    def tally(self, column: str) -> tuple[Floats, Array]:
        values, counts = map(np.concatenate, zip(*self._each("tally", column), strict=True))
        distinct, rows = np.unique(values, return_inverse=True)
        return distinct, np.bincount(rows, counts).astype(np.int64)

    def scale_weights(self, factors: Edges) -> None:
        self._change("scale_weights", factors)

    def ignore_events(self) -> None:
        self._change("ignore_events")

    def set_terms(self, terms: Terms) -> None:
        self._change("set_terms", terms)

    def subtract_terms(self, unknowns: Floats) -> None:
        self._change("subtract_terms", unknowns.copy())

    def sweep(self, offsets: Floats, curve: WeightCurve | None = None) -> Sums:
        parts = (self._each if curve is None else self._change)("sweep", offsets.copy(), curve)
        return Sums(*(reduce(np.add, field) for field in zip(*parts, strict=True)))

    def counts(self) -> Array:
        return self._sum("counts")

    def product(self, vector: Floats) -> Floats:
        return self._sum("product", vector)

    def pulls(self, vector: Floats, measured: bool, seed: int = 0) -> Floats:
        return self._sum("pulls", vector, measured, seed)

    def noise(self, size: int, seed: int) -> Floats:
        return self._sum("noise", size, seed)

    def diagonal(self) -> Floats:
        return self._sum("diagonal")

    def scatter(self, offsets: Floats) -> Floats:
        return self._sum("scatter", offsets)

    def profile(self, offsets: Floats, rows: Array, low: Floats, width: Floats) -> Array:
        return self._sum("profile", offsets, rows, low, width)


def worker_addresses(client: Any) -> list[str]:
    """The workers now present, after waiting for a first one."""
    if not client.nthreads():
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError as error:
            raise BackendError(
                f"no worker joined the Dask cluster in {_WORKER_WAIT_SECONDS} s"
            ) from error
    return sorted(client.nthreads())


def _joined(outlines: Sequence[PackedPairs], sizes: Sequence[int]) -> PackedPairs:
    """The channels, dropped rows, warnings and inputs of all shards."""
    dropped = sum((Counter(part.dropped) for part in outlines), Counter[str]())
    inputs = tuple(dict.fromkeys(name for part in outlines for name in part.inputs))
    filled = [part for part, size in zip(outlines, sizes, strict=True) if size]
    if not filled:
        raise no_pairs_error(inputs, dropped)
    if len({"weight" in part.columns for part in filled}) > 1:
        raise InputError(f"{', '.join(inputs)}: only some of these have a weight column")
    return replace(
        filled[0],
        channels=np.unique(np.concatenate(common_channels([part.channels for part in filled]))),
        dropped=dict(dropped),
        warnings=tuple(dict.fromkeys(text for part in outlines for text in part.warnings)),
        inputs=inputs,
    )
