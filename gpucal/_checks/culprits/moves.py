"""The fewest units, ranges and single channels that explain the shifts of all channels.

Each is worth the χ² that one common shift takes away, less a fixed price. Ranges come from
circular binary segmentation (Olshen et al., Biostatistics 5 (2004) 557). A unit of the map then
takes the place of the ranges within it, if it is worth as much as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpucal._base.types import Array, Floats
from gpucal._checks.culprits.culprit import Culprit
from gpucal._checks.culprits.lineup import Lineup, Span
from gpucal._checks.sample import core_width

# Channels whose shifts differ by this share have still moved together.
_ALIKE = 0.1
# The χ² for each channel beyond which a span has no one shift.
_RAGGED = 2.5
# The χ² by which a unit may be worth less than its ranges, whose ends were chosen to fit.
_UNIT_CREDIT = 12.0
_MOST_SEARCHES = 3000
_MEDIAN_SIZE = 0.6745


def significance_bar(sigmas: float, channels: int) -> float:
    """Raised beyond a thousand channels, so that a false alarm is no likelier in more."""
    return math.sqrt(sigmas**2 + 2 * math.log(max(channels / 1000, 1)))


def _typical_pull(pulls: Floats) -> float:
    """The standard deviation of values about zero, whatever the outliers."""
    return float(np.median(np.abs(pulls))) / _MEDIAN_SIZE if len(pulls) else 0.0


def excess_of(pulls: Floats) -> float:
    """Real pairs are seldom as independent as errors assume. Most channels show by how much."""
    return max(core_width(pulls), 1.0) if len(pulls) > 2 else 1.0


def find_moves(
    lineup: Lineup, shifts: Floats, errors: Floats, bar: float, amount: Callable[..., str]
) -> Iterator[Culprit]:
    """``shifts`` and ``errors`` go by row. A move is more than ``bar`` errors from zero."""
    if not len(lineup):
        return
    search = _Search(lineup, shifts[lineup.rows], errors[lineup.rows], bar)
    for span in search.moves():
        shift, error = search.measure(span)
        what, harm = f"moved by {amount(shift, error)}", (span.stop - span.start) * shift**2
        yield Culprit.of("moved", lineup, span, what, harm, shift=shift, error=error)


class _Search:
    def __init__(self, lineup: Lineup, shifts: Floats, errors: Floats, bar: float) -> None:
        self._lineup, self._shifts, self._errors, self._bar = lineup, shifts, errors, bar
        # On this scale, which is logarithmic far from zero, like shifts have like values.
        knee = float(np.median(errors)) / _ALIKE
        self._scaled = knee * np.arcsinh(shifts / knee)
        weight = (1 + (shifts / knee) ** 2) / (errors**2 + (_ALIKE * shifts) ** 2)
        # A lone outlier must neither make a range of its neighbours nor break one up.
        around = np.median(sliding_window_view(np.pad(shifts, 2, "reflect"), 5), axis=1)
        self._lone = np.abs(shifts - around) > bar * np.hypot(errors, _ALIKE * around)
        self._weight = weight * ~self._lone
        self._held, self._pull = (
            np.r_[0, np.cumsum(values)] for values in (self._weight, self._weight * self._scaled)
        )
        self._shared = _shared_error(shifts, errors)

    def moves(self) -> list[Span]:
        edges = np.union1d(self._edges(), self._lineup.borders()).tolist()
        ranges = [span for span in map(Span, edges, edges[1:]) if self._has_moved(span)]
        spans = ranges + self._singles(ranges)
        for level in reversed(range(self._lineup.depth)):
            spans = self._with_units(spans, level)
        wide = [span for span in spans if span.level is not None or span.stop - span.start > 1]
        return wide + self._singles(wide)

    def measure(self, span: Span) -> tuple[float, float]:
        """The common shift and its error."""
        used = ~self._lone[span.places]
        if np.count_nonzero(used) < 2:
            place = span.start + int(used.argmax())
            return float(self._shifts[place]), float(self._errors[place])
        weight = used / self._errors[span.places] ** 2
        total = float(weight.sum())
        own = (1 - self._shared**2) / total
        error = math.sqrt(own + self._shared**2 * np.count_nonzero(used) / total)
        return float(weight @ self._shifts[span.places]) / total, error

    def _has_moved(self, span: Span) -> bool:
        used = np.count_nonzero(self._weight[span.places])
        if used < (2 if span.level is None else 1) or 2 * used <= span.stop - span.start:
            return False
        shift, error = self.measure(span)
        weight, scaled = self._weight[span.places], self._scaled[span.places]
        misfit = weight @ (scaled - np.average(scaled, weights=weight)) ** 2
        return bool(abs(shift) > self._bar * error and misfit < _RAGGED * used + self._bar**2)

    def _singles(self, spans: list[Span]) -> list[Span]:
        """The channels that are neither at zero nor at the shift of a span that they are in."""
        odd = np.abs(self._shifts) > self._bar * self._errors
        for span in spans:
            shift = self.measure(span)[0]
            allowed = self._bar * np.hypot(self._errors[span.places], _ALIKE * shift)
            odd[span.places] &= np.abs(self._shifts[span.places] - shift) > allowed
        return [Span(place, place + 1) for place in np.flatnonzero(odd).tolist()]

    def _worth(self, span: Span) -> float:
        held = self._held[span.stop] - self._held[span.start]
        pull = self._pull[span.stop] - self._pull[span.start]
        return float(pull**2 / held if held > 0 else 0) - self._bar**2

    def _with_units(self, spans: list[Span], level: int) -> list[Span]:
        starts = np.array([span.start for span in spans], int)
        worths = np.array([max(self._worth(span), 0) for span in spans])
        kept, units = np.ones(len(spans), bool), []
        for unit in self._lineup.whole_units(level):
            inside = (starts >= unit.start) & (starts < unit.stop)
            if self._worth(unit) + _UNIT_CREDIT >= worths[inside].sum() and self._has_moved(unit):
                kept &= ~inside
                units.append(unit)
        return units + [span for span, stays in zip(spans, kept, strict=True) if stays]

    def _edges(self) -> list[int]:
        """Where the shift changes, with both ends of the line-up."""
        edges, waiting = {0, len(self._shifts)}, [(0, len(self._shifts))]
        for start, stop in waiting:  # it grows
            if len(waiting) > _MOST_SEARCHES:
                break
            if stop - start > 1 and (inner := self._oddest_part(start, stop)):
                cuts = sorted({start, *inner, stop})
                edges.update(cuts)
                waiting += pairwise(cuts)
        return self._tidied(sorted(edges))

    def _contrast(self, a: Array | int, b: Array | int, start: int, stop: int) -> Floats:
        """The χ² between the places from a up to b, and the rest of those from start up to stop."""
        total = self._held[stop] - self._held[start] + 1e-300
        held, mean = self._held[b] - self._held[a], (self._pull[stop] - self._pull[start]) / total
        excess = self._pull[b] - self._pull[a] - held * mean
        return np.asarray(excess**2 / (held * np.abs(1 - held / total) + 1e-9 * total))

    def _oddest_part(self, start: int, stop: int) -> tuple[int, int] | None:
        most, a, b = 0.0, start, stop
        lengths = np.geomspace(1, stop - start, 2 + int(2 * math.log2(stop - start)))
        for length in np.unique(lengths.astype(int)).tolist():
            starts = np.arange(start, stop - length + 1, 1 + length // 8)
            contrast = self._contrast(starts, starts + length, start, stop)
            if contrast[best := int(contrast.argmax())] > most:
                most, a, b = contrast[best], int(starts[best]), int(starts[best]) + length
        for _ in range(2):
            a = start + int(self._contrast(np.arange(start, b), b, start, stop).argmax())
            b = a + 1 + int(self._contrast(a, np.arange(a, stop) + 1, start, stop).argmax())
        is_odd = b - a < stop - start and self._contrast(a, b, start, stop) > self._bar**2
        return (a, b) if is_odd else None

    def _tidied(self, edges: list[int]) -> list[int]:
        """Each edge at its best place between its neighbours, or gone if it parts nothing."""
        kept, bonus = edges[:1], _roundness(self._lineup.ids)
        for stop in edges[2:]:
            start = kept[-1]
            contrast = self._contrast(start, np.arange(start + 1, stop), start, stop)
            if len(contrast) and contrast.max() > self._bar**2:
                kept.append(start + 1 + int((contrast + bonus[start + 1 : stop]).argmax()))
        return [*kept, edges[-1]]


def _roundness(ids: Array) -> Floats:
    """A χ² in favour of an edge at a multiple of 2, 4, … 32, where chips and boards tend to end."""
    if ids.dtype.kind not in "iu":
        return np.zeros(len(ids))
    return np.asarray(2 * np.log(np.gcd((ids % 32).astype(np.int64), 32)))


def _shared_error(shifts: Floats, errors: Floats) -> float:
    """The share of a channel's error that its neighbours have too, and that no mean takes away.

    It is large along a chain. Few channels cannot show that it is small.
    """
    own = _typical_pull(np.diff(shifts) / np.hypot(errors[1:], errors[:-1]))
    return math.sqrt(min(max(1 - own**2, 0) + 2.3 / math.sqrt(len(shifts)), 1))
