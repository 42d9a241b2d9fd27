"""What a fit asks a back end to compute, as plain data, and its meaning in NumPy.

A pair's predicted Δ is J·x, for a vector x of unknowns: first the offsets, then those of any
``Term``. Its residual is r = Δ − J·x.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpucal._base.types import Array, Floats
from gpucal._data.pairs import PackedPairs


class Curve(NamedTuple):
    """A function that is linear between rising knots and constant beyond them.

    At NaN, which stands for a missing charge, it has its first value.
    """

    knots: Floats
    values: Floats

    def at(self, x: Array) -> Floats:
        if x.dtype.kind in "iu" and x.size and x.min() >= 0 and x.max() < x.size // 4:
            # Charges are often small counts, and a table is quicker than a search.
            return np.asarray(self.at(np.arange(int(x.max()) + 1.0))[x])
        return np.asarray(np.interp(np.fmax(x, self.knots[0]), self.knots, self.values))


class Term(NamedTuple):
    """Unknowns that make a hit late, and by how much: a hit is late by slope · x[start + place].

    ``place`` and ``slope`` are curves over the hit's value in ``columns``. Without them the
    place is zero and the slope one. A place between two whole numbers mixes those two unknowns,
    unless the term is ``stepped``: it then counts as the nearer one, which is half the work.
    """

    # The names of the first and the second hit's column.
    columns: tuple[str, str]
    # The first unknown: one for all hits, or an array with one for each channel. A stepped
    # term leaves out the channels that have −1.
    start: int | Array
    place: Curve | None = None
    slope: Curve | None = None
    stepped: bool = False


class Links(NamedTuple):
    """A value for each of some channel pairs. They are distinct and sorted, with first < second."""

    first: Array
    second: Array
    value: Array

    def between_channels(self) -> Links:
        """Without those of a channel with itself, which a hit without a partner makes."""
        return Links(*(column[self.first != self.second] for column in self))

    def of(self, pairs: PackedPairs, absent: float) -> Floats:
        """The value that belongs to each pair."""
        known, wanted = link_keys(self.first, self.second), link_keys(pairs.first, pairs.second)
        if not len(known):
            return np.full(len(wanted), absent)
        rows = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        return np.where(known[rows] == wanted, self.value[rows], absent)


def link_keys(first: Array, second: Array) -> Array:
    """One number for each channel pair, whichever of the two comes first."""
    lower, upper = np.minimum(first, second), np.maximum(first, second)
    return np.asarray(lower.astype(np.int64) << 32 | upper.astype(np.int64))


class Design(NamedTuple):
    """What is fitted, and to what."""

    terms: tuple[Term, ...] = ()
    # Fit t1 − t2 rather than Δ, because a term stands in for s12.
    replaces_s12: bool = False
    # Factors on the given weights of the pairs on these links.
    factors: Links | None = None
    # Let the pairs of an event count only as much as its hits: a pair whose hits are in m₁ and m₂
    # pairs gets the factor 4 / (2 + m₁ + m₂).
    by_hits: bool = False
    # Take each run of this many rows for one event. With zero, the event column says, if any.
    event_rows: int = 0


def derivatives(pairs: PackedPairs, terms: tuple[Term, ...]) -> Iterator[tuple[Array, Floats]]:
    """The entries of J, each as every pair's unknown and the slope by it."""
    for hit in 0, 1:
        yield from hit_derivatives(pairs, terms, hit)


def hit_derivatives(
    pairs: PackedPairs, terms: tuple[Term, ...], hit: int
) -> Iterator[tuple[Array, Floats]]:
    """Those of the first or the second hit."""
    channel, sign = (pairs.second, -1.0) if hit else (pairs.first, 1.0)
    signs = np.broadcast_to(sign, len(pairs))
    yield channel, signs
    for term in terms:
        values = pairs.columns[term.columns[hit]]
        start = term.start[channel] if isinstance(term.start, np.ndarray) else term.start
        slope = signs if term.slope is None else sign * term.slope.at(values)
        if term.place is None:
            yield np.broadcast_to(start, len(pairs)), slope
            continue
        place = term.place.at(values)
        if term.stepped:
            yield (start + (place + 0.5).astype(np.int64)) * (start >= 0), slope * (start >= 0)
            continue
        below = np.minimum(place.astype(np.int64), math.ceil(term.place.values.max()) - 1)
        yield start + below, slope * (1 - (place - below))
        yield start + below + 1, slope * (place - below)


def raw_differences(pairs: PackedPairs) -> Floats:
    """t1 − t2."""
    return np.asarray(pairs.delta + pairs.columns.get("s12", 0.0))


def residuals(pairs: PackedPairs, design: Design, unknowns: Floats) -> Floats:
    left = raw_differences(pairs) if design.replaces_s12 else pairs.delta.copy()
    left -= unknowns[pairs.first] - unknowns[pairs.second]
    for unknown, slope in derivatives(pairs, design.terms):
        if unknown is not pairs.first and unknown is not pairs.second:
            left -= slope * unknowns[unknown]
    return left
