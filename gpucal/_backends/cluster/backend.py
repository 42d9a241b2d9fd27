"""A back end that sums other back ends, each on a Dask worker with its share of the pairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, cycle
from operator import add
from typing import Any, cast

import numpy as np

from gpucal._backends.base import Backend, Census, Evaluation, Load, Residuals, Sums, Totals
from gpucal._backends.cells import Binning, CellSums, Screening
from gpucal._backends.cluster import shard
from gpucal._backends.cluster.workers import Workers
from gpucal._backends.graph import link_labels, merge_links
from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Curve, Design, Links
from gpucal._backends.select import Choice
from gpucal._backends.slopes import SlopeSums
from gpucal._base.errors import BackendError, InputError
from gpucal._base.types import Array, Floats
from gpucal._data.channels import common_channels
from gpucal._data.columns import joined
from gpucal._data.origin import join_origins
from gpucal._data.pairs import PackedPairs, no_pairs_error
from gpucal._machines.vectors import DeviceVector

Loader = Callable[[], PackedPairs]

_MOST_ATTEMPTS = 4


class ClusterBackend(Backend):
    """Each loader runs on a worker and returns a shard's pairs, for a back end of this choice."""

    name = "dask"

    def __init__(self, workers: Workers, loaders: Sequence[Loader], choice: Choice) -> None:
        self._workers, self._loaders = workers, dict(enumerate(loaders))
        self._homes = dict(zip(self._loaders, cycle(workers.addresses())))
        # The calls that rebuild a shard, and those of them that set the present weights.
        self._changes: list[shard.Call] = []
        self._weighing: list[shard.Call] = []
        # The design's factors, and how often they have changed.
        self._factors: Links | None = None
        self._edition = 0
        self._version = 0
        self._open(choice)

    def _open(self, choice: Choice) -> None:
        sizes, outlines = zip(*self._each("describe"), strict=True)
        self._loaders = {n: load for n, load in self._loaders.items() if sizes[n]}
        self.outline = _joined(outlines, sizes)
        plan = shard.Plan(
            channels=self.outline.channels,
            columns=tuple(self.outline.columns),
            first_rows=[0, *accumulate(sizes)],
            choice=choice,
        )
        devices, warnings = zip(*self._change("open", plan), strict=True)
        self.device = ", ".join(f"{n} × {device}" for device, n in Counter(devices).items())
        fresh = dict.fromkeys(text for some in warnings for text in some)
        self.outline = replace(self.outline, warnings=(*self.outline.warnings, *fresh))

    def _each(self, name: str, *arguments: Any, changes: bool = False) -> list[Any]:
        versions = self._version, self._version + changes
        values: dict[int, Any] = {}
        for attempt in range(_MOST_ATTEMPTS):
            tasks = {
                number: self._task(number, versions, (name, arguments), attempt)
                for number in self._loaders
                if number not in values
            }
            replies = self._workers.perform(tasks)
            values |= {number: reply.value for number, reply in replies.items() if reply}
            if len(values) == len(self._loaders):
                self._version = versions[1]
                return [values[number] for number in self._loaders]
        raise BackendError(
            "Dask workers keep dying on these pairs, most likely for lack of memory: use more "
            "workers, or give each more memory"
        )

    def _task(
        self, number: int, versions: tuple[int, int], call: shard.Call, attempt: int
    ) -> tuple[str, Callable[[], shard.Reply | None]]:
        recipe = None
        if attempt or call[0] == "describe":
            recipe = shard.Recipe(self._loaders[number], self._changes)
        if attempt and self._homes[number] not in (addresses := self._workers.addresses()):
            self._homes[number] = min(addresses, key=list(self._homes.values()).count)
        # A partial keeps Dask from searching the arguments for task keys.
        task = partial(shard.perform, self._workers.run, number, versions, call, recipe)
        return self._homes[number], task

    def _change(self, name: str, *arguments: Any, after: Sequence[shard.Call] = ()) -> list[Any]:
        """A call that changes the shards. Since they were opened, only those ``after`` count."""
        values = self._each(name, *arguments, changes=True)
        self._changes = [*self._changes[:1], *after, (name, deepcopy(arguments))]
        return values

    def _sum(self, name: str, *arguments: Any) -> Any:
        return _added(self._each(name, *arguments))

    def census(self) -> Census:
        pairs, lightest, rows, events = zip(*self._each("census"), strict=True)
        return Census(
            sum(pairs), None if None in lightest else min(lightest), sum(rows), sum(events)
        )

    def configure(self, design: Design) -> None:
        if design.factors is not self._factors:
            self._factors, self._edition, self._weighing = design.factors, self._edition + 1, []
        self._change("configure", design, self._edition, after=self._weighing)

    def evaluate(self, unknowns: Floats, mixture: Mixture, newton: float = 0.0) -> Evaluation:
        design = [call for call in self._changes if call[0] == "configure"][-1:]
        parts = self._change("evaluate", unknowns, mixture, newton, after=design)
        self._weighing = self._changes[1:]
        return cast(Evaluation, _added(parts))

    def sums_by(self, unknowns: Floats, nodes: Array, atoms: Curve, stride: int = 1) -> Floats:
        return cast(Floats, self._sum("sums_by", unknowns, nodes, atoms, stride))

    def cell_sums(self, unknowns: Floats, binning: Binning, screening: Screening) -> CellSums:
        return cast(CellSums, self._sum("cell_sums", unknowns, binning, screening))

    def residuals(self, unknowns: Floats) -> Residuals:
        return cast(Residuals, self._sum("residuals", unknowns))

    def hits(self, most: int | None = None) -> Floats:
        return cast(Floats, self._sum("hits", most)).clip(0, most)

    def given_weights(self, rows: Array) -> Floats:
        return cast(Floats, self._sum("given_weights", rows))

    def counts(self, parts: Array | None = None) -> Array:
        return cast(Array, self._sum("counts", parts))

    def totals(self) -> Totals:
        return cast(Totals, self._sum("totals"))

    def sweep(self, unknowns: Floats, cuts: Sequence[int] = ()) -> Sums:
        return cast(Sums, self._sum("sweep", unknowns, cuts))

    def project(self, load: Load, vector: Floats, seed: int = 0) -> Floats:
        return cast(Floats, self._sum("project", load, vector, seed))

    def scatter(self, unknowns: Floats) -> Floats:
        return cast(Floats, self._sum("scatter", unknowns))

    def labels(self, least_weight: float = 0.0) -> Array:
        parts, size = self._each("labels", least_weight), len(self.outline.channels)
        return link_labels(size, np.tile(np.arange(size), len(parts)), np.concatenate(parts))

    def links(self, most: int | None = None) -> Links | None:
        parts = self._each("links", most)
        if any(part is None for part in parts):
            return None
        links = merge_links(len(self.outline.channels), parts)
        return links if most is None or len(links.first) <= most else None

    def slope_corrections(self, unknowns: Floats, rows: Array, partners: Array) -> Floats:
        return cast(Floats, self._sum("slope_corrections", unknowns, rows, partners))

    def slope_sums(self, unknowns: Floats, most_variance: Floats) -> SlopeSums:
        return cast(SlopeSums, self._sum("slope_sums", unknowns, most_variance))

    def draw(self, chance: Floats, parts: Array | None = None) -> PackedPairs:
        samples = self._each("draw", chance, parts)
        return replace(
            self.outline,
            first=np.concatenate([each.first for each in samples]),
            second=np.concatenate([each.second for each in samples]),
            delta=np.concatenate([each.delta for each in samples]),
            columns={
                name: joined([each.columns[name] for each in samples], name)
                for name in samples[0].columns
            },
        )


def _added(parts: list[Any]) -> Any:
    """The sum of arrays, or of lists and named tuples entry by entry."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*(_added([*field]) for field in zip(*parts, strict=True)))
    if isinstance(parts[0], list):
        return [_added([*entry]) for entry in zip(*parts, strict=True)]
    # A worker in this process may answer with a vector on its GPU.
    return reduce(add, (np.asarray(v) if isinstance(v, DeviceVector) else v for v in parts))


def _joined(outlines: Sequence[PackedPairs], sizes: Sequence[int]) -> PackedPairs:
    """The outline of all shards together, with the columns that every one has."""
    dropped = sum((Counter(part.dropped) for part in outlines), Counter[str]())
    inputs = tuple(dict.fromkeys(name for part in outlines for name in part.inputs))
    filled = [part for part, size in zip(outlines, sizes, strict=True) if size]
    if not filled:
        raise no_pairs_error(inputs, dropped, [text for part in outlines for text in part.warnings])
    if len({"weight" in part.columns for part in filled}) > 1:
        raise InputError(f"{', '.join(inputs)}: only some of these have a weight column")
    return replace(
        filled[0],
        channels=np.unique(np.concatenate(common_channels([part.channels for part in filled]))),
        columns={
            name: column
            for name, column in filled[0].columns.items()
            if all(name in part.columns for part in filled)
        },
        tick=max(part.tick for part in filled),
        origin=join_origins(
            [part.origin for part in outlines], sizes, [part.inputs for part in outlines]
        ),
        dropped=dict(dropped),
        warnings=tuple(dict.fromkeys(text for part in outlines for text in part.warnings)),
        inputs=inputs,
    )
