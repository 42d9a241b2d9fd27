"""Any detector with a map of positions: a telescope, a flash from one point, or pixels."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.memory import check_memory
from gpucal._base.types import Array, Floats
from gpucal._data.channels import ChannelIndex
from gpucal._data.pairs import AMBIGUOUS
from gpucal._detectors.channel_map import read_map
from gpucal._detectors.keys import Keys
from gpucal._detectors.matching import (
    BACKWARDS,
    MOST_PAIRS,
    EventHits,
    Matches,
    expand,
    in_portions,
    run_lengths,
    run_starts,
)

# Maps are written with few digits, and neighbours at just the limit must pair.
_ROUNDING = 1e-4
_BYTES_PER_NEIGHBOUR = 64
# No particle crosses more depths. Such an event is a burst, or many events under one number.
_MOST_DEPTHS = 10_000
_TOO_DEEP = f"in an event of more than {_MOST_DEPTHS:,} depths"


class Positions:
    """The hits of an event pair with each other, as far apart in time as their places say."""

    keys: ClassVar[tuple[str, ...]] = (
        "speed", "direction", "source", "max_distance", "depth_tolerance", "max_partners",
    )  # fmt: skip
    needs: tuple[str, ...] = ()

    def __init__(self, keys: Keys) -> None:
        given = [key for key in ("direction", "source") if key in keys.values]
        if len(given) > 1 or not (given or "max_distance" in keys.values):
            raise InputError(
                f"{keys.source}: give either direction (particles that cross the detector) or "
                "source (a flash from one point), or max_distance alone (neighbouring pixels)"
            )
        self._speed = keys.positive("speed") if given else np.inf
        self._reach = keys.positive("max_distance", np.inf) * (1 + _ROUNDING)
        self._strides = max(keys.count("max_partners", 100) // 2, 1)
        table = read_map(keys, ("x", "y", "z"), whole=False) or keys.refuse("map", "a file name")
        self.places = table.columns
        points = np.stack([table.columns[axis] for axis in "xyz"], axis=1)

        # Sensors are numbered by rising depth, so that an event's hits come in the order of flight.
        order = np.argsort(table.columns["channel"], kind="stable")
        self._layer: Array | None = None
        if "direction" in given:
            depth = points @ keys.direction("direction")
            order = order[np.argsort(depth[order], kind="stable")]
            steps = np.diff(depth[order]) > keys.positive("depth_tolerance", 1.0)
            if not steps.any():
                keys.refuse("direction", "one along which the map's channels differ in depth")
            self._layer = np.append(0, np.cumsum(steps))
        self._index, self._points = ChannelIndex(table.columns["channel"][order]), points[order]
        self._from_source: Floats | None = None
        if "source" in given:
            self._from_source = np.linalg.norm(self._points - keys.numbers("source", 3), axis=1)

    def sensors(self, hits: Mapping[str, Array]) -> Array:
        return self._index.find(hits["channel"])

    def flight_times(self, sensors: Array) -> Floats:
        """From the source, in ns."""
        assert self._from_source is not None
        return np.asarray(self._from_source[sensors] / self._speed)

    def match(self, hits: EventHits) -> Iterator[Matches]:
        ambiguous = too_deep = np.zeros(len(hits.event), bool)
        if self._layer is not None:
            ambiguous = run_lengths(hits.event, self._layer[hits.sensor]) > 1
            too_deep = (np.bincount(hits.event, ~ambiguous) > _MOST_DEPTHS)[hits.event]
        reasons = {AMBIGUOUS: ambiguous, _TOO_DEEP: too_deep}
        rows = np.flatnonzero(~(ambiguous | too_deep))
        if self._reach < np.inf:
            couples = _neighbours(hits.event[rows], self._points[hits.sensor[rows]], self._reach)
        else:
            couples = _within_events(hits.event[rows], self._strides)
        for lower, higher in couples:
            yield self._matches(hits, rows[lower], rows[higher], reasons)

    def _matches(
        self, hits: EventHits, lower: Array, higher: Array, reasons: dict[str, Array]
    ) -> Matches:
        one, two = hits.sensor[lower], hits.sensor[higher]
        if self._layer is not None:
            flight = np.linalg.norm(self._points[two] - self._points[one], axis=1) / self._speed
            backwards = 2 * np.count_nonzero(hits.time[higher] < hits.time[lower]) > len(lower)
            return Matches(higher, lower, {"s12": flight}, reasons, {BACKWARDS: bool(backwards)})
        if self._from_source is None:
            return Matches(lower, higher, {"s12": np.zeros(len(lower))})
        d1, d2 = self._from_source[one], self._from_source[two]
        return Matches(lower, higher, {"s12": (d1 - d2) / self._speed, "d1": d1, "d2": d2})


def _within_events(event: Array, strides: int) -> Iterator[tuple[Array, Array]]:
    """All pairs of rows in each event, the lower row first.

    A large event has too many, which tell no more than a few. Its rows stand in a ring, and each
    pairs with those that lie some steps ahead: one step, and others spread up to half the ring.
    """
    starts = run_starts(event)
    first_row = np.flatnonzero(starts)[np.cumsum(starts) - 1]
    size, rank = run_lengths(event), np.arange(len(event)) - first_row
    large = size > 2 * strides + 1
    partners = np.where(large, strides, size - 1 - rank)
    for rows in in_portions(partners):
        row, turn = expand(np.zeros_like(partners[rows]), partners[rows])
        row += rows.start
        step = 1 + np.where(large[row], turn * ((size[row] - 1) // 2) // strides, turn)
        other = first_row[row] + (rank[row] + step) % size[row]
        yield np.minimum(row, other), np.maximum(row, other)


def _neighbours(event: Array, points: Floats, reach: float) -> Iterator[tuple[Array, Array]]:
    """The pairs of rows in one event that are at most ``reach`` apart, the lower row first."""
    from scipy.spatial import KDTree

    # A fourth coordinate puts different events out of reach of each other.
    reach = min(reach, 2 * float(np.abs(points).sum(axis=1).max(initial=0)) + 1)
    tree = KDTree(np.column_stack([points, 2 * reach * event]), balanced_tree=False)
    if run_lengths(event).sum() > 16 * MOST_PAIRS:
        count = int(tree.count_neighbors(tree, reach)) // 2
        check_memory(count, _BYTES_PER_NEIGHBOUR, "pairs of neighbours", "lower max_distance")
    couples = tree.query_pairs(reach, output_type="ndarray")
    keys = np.sort(couples[:, 0] * len(event) + couples[:, 1])
    for start in range(0, max(len(keys), 1), MOST_PAIRS):
        yield np.divmod(keys[start : start + MOST_PAIRS], max(len(event), 1))
