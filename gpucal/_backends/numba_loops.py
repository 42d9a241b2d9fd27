"""The compiled loops of the Numba back end, each over one thread's share of the pairs.

An argument that is None is compiled away. Unsigned indices spare the check for negative ones.
"""

import numpy as np

from gpucal._backends.base import HISTOGRAM_SHIFT, PROFILE_BINS
from gpucal._backends.numba_intrinsics import add_two, prefetch
from gpucal._base.jit import compiled, inlined
from gpucal._base.types import Array, Floats

# Pairs by which the sweep asks for its rows ahead of using them.
_AHEAD = 16
_ONE = np.uint64(1)
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _weight_at(weight: Array | None, row: int | np.uint64) -> float:
    return 1.0 if weight is None else np.float64(weight[row])


@inlined
def _exchange(state: Floats, a: int, b: int, weight: float) -> None:
    flow = weight * (state[a, 0] - state[b, 0])
    state[a, 1] += flow
    state[b, 1] -= flow


@compiled
def laplacian(first: Array, second: Array, weight: Array | None, state: Floats) -> None:
    """``state`` holds each channel's input and output side by side, in one cache line."""
    whole = len(first) // 4
    for four in range(whole):
        n = 4 * four
        # Indices are loaded ahead of the stores, so that four pairs' cache misses overlap.
        a0, a1, a2, a3 = first[n], first[n + 1], first[n + 2], first[n + 3]
        b0, b1, b2, b3 = second[n], second[n + 1], second[n + 2], second[n + 3]
        _exchange(state, a0, b0, _weight_at(weight, n))
        _exchange(state, a1, b1, _weight_at(weight, n + 1))
        _exchange(state, a2, b2, _weight_at(weight, n + 2))
        _exchange(state, a3, b3, _weight_at(weight, n + 3))
    for n in range(4 * whole, len(first)):
        _exchange(state, first[n], second[n], _weight_at(weight, n))


@compiled
def totals(
    first: Array, second: Array, value: Floats, weight: Array | None, state: Floats
) -> tuple[float, float]:
    """A sweep at zero offsets, in half the memory: ``state`` gets each channel's Σw and ΣwΔ."""
    total = square = 0.0
    for n in range(len(first)):
        a, b, delta, w = first[n], second[n], value[n], _weight_at(weight, n)
        add_two(state, a, w, w * delta)
        add_two(state, b, w, -w * delta)
        total += delta
        square += delta * delta
    return total, square


@compiled
def thin(column: Array, out: Array) -> None:
    """A random row of each stride, since a fixed one could resonate with the rows' order."""
    stride = np.uint64(len(column) // len(out))
    for n in range(len(out)):
        jitter = (_mixed(np.uint64(n), _ONE) >> np.uint64(32)) * stride >> np.uint64(32)
        out[n] = column[np.uint64(n) * stride + jitter]


@compiled
def merge(first: Array, second: Array, weight: Array | None, keys: Array, sums: Floats) -> bool:
    """Sum weights by channel pair in a hash table; give up when it is half full."""
    mask, room = np.uint64(len(keys) - 1), len(keys) // 2
    for n in range(len(first)):
        a, b = np.uint64(first[n]), np.uint64(second[n])
        key = min(a, b) << np.uint64(32) | max(a, b)
        slot = (key * _GOLDEN_RATIO >> np.uint64(40)) & mask
        while keys[slot] != key:
            if keys[slot]:
                slot = (slot + _ONE) & mask
            elif room:
                keys[slot], room = key, room - 1
            else:
                return False
        sums[slot] += _weight_at(weight, n)
    return True


@inlined
def _curve_at(table: Floats, place: float) -> float:
    end = len(table) - 1
    inside = min(place, end)
    knot = np.uint32(min(place, end - 1))
    value: float = table[knot] + (inside - knot) * (table[knot + np.uint32(1)] - table[knot])
    return value * (end / max(place, end)) ** 2


@compiled
def sweep(
    first: Array,
    second: Array,
    value: Floats,
    given: Array | None,
    weight: Array | None,
    table: Floats | None,
    step: float,
    state: Floats,
    histogram: Array,
    residuals: Floats,
    whole: bool | None,
) -> tuple[float, float]:
    """``state`` holds each channel's offset and Σwr², and if ``whole`` its Σwr and Σw too.

    The histogram is filled apart, from the few ``residuals`` of a batch: a store whose address
    waits for a cache miss would hold up every load behind it.
    """
    total = square = 0.0
    count, per_step = len(first), 1 / step
    for start in range(0, count, len(residuals)):
        batch = min(len(residuals), count - start)
        for k in range(batch):
            n, ahead = np.uint64(start + k), np.uint64(min(start + k + _AHEAD, count - 1))
            a, b = first[n], second[n]
            prefetch(state, first[ahead])
            prefetch(state, second[ahead])
            r = residuals[k] = value[n] - (state[a, 0] - state[b, 0])
            if table is not None and weight is not None:
                weight[n] = _weight_at(given, n) * _curve_at(table, abs(r) * per_step)
            w = _weight_at(weight, n)
            state[a, 1] += w * r * r
            state[b, 1] += w * r * r
            if whole is not None:
                state[a, 2] += w * r
                state[a, 3] += w
                state[b, 2] -= w * r
                state[b, 3] += w
        for k in range(batch):
            r = residuals[k]
            histogram[np.uint32(np.float32(abs(r)).view(np.uint32) >> HISTOGRAM_SHIFT)] += 1
            total += r
            square += r * r
    return total, square


@inlined
def _between(values: Floats, knot: int, beyond: float) -> float:
    value: float = (1 - beyond) * values[knot] + beyond * values[knot + 1]
    return value


@compiled
def residual(
    first: Array,
    second: Array,
    place1: Array | None,
    place2: Array | None,
    distance: Array | None,
    base: Floats | None,
    out: Floats,
    point: Floats | None,
    curve_start: int,
    channels: int,
    vector: Floats,
) -> None:
    for n in range(len(first)):
        predicted = vector[first[n]] - vector[second[n]]
        if place1 is not None and place2 is not None:
            for channel, place, sign in (first[n], place1[n], 1.0), (second[n], place2[n], -1.0):
                knot, beyond = curve_start + int(place), np.float64(place) - int(place)
                predicted += sign * _between(vector, knot, beyond)
                if point is not None:
                    predicted += sign * _between(point, knot, beyond) * vector[channels + channel]
        if distance is not None:
            predicted += distance[n] * vector[len(vector) - 1]
        out[n] = predicted if base is None else base[n] - predicted


@inlined
def _mixed(key: np.uint64, seed: np.uint64) -> np.uint64:
    mixed = key * _GOLDEN_RATIO + seed
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


@inlined
def _power(value: float, squared: bool) -> float:
    return value * value if squared else value


@compiled
def project(
    first: Array,
    second: Array,
    weight: Array | None,
    place1: Array | None,
    place2: Array | None,
    distance: Array | None,
    load: Floats | None,
    events: Array | None,
    point: Floats | None,
    curve_start: int,
    channels: int,
    seed: np.uint64,
    first_row: int,
    squared: bool,
    out: Floats,
) -> None:
    for n in range(len(first)):
        w = _weight_at(weight, n)
        force = np.sqrt(w) if load is None else w * load[n]
        if seed:
            key = np.uint64(first_row + n) if events is None else events[n]
            force *= 1.0 - 2.0 * np.int64(_mixed(key, seed) >> np.uint64(63))
        a, b = first[n], second[n]
        out[a] += _power(force, squared)
        out[b] += _power(-force, squared)
        if place1 is not None and place2 is not None:
            for channel, place, signed in (a, place1[n], force), (b, place2[n], -force):
                knot, beyond = curve_start + int(place), np.float64(place) - int(place)
                out[knot] += _power(signed * (1 - beyond), squared)
                out[knot + 1] += _power(signed * beyond, squared)
                if point is not None:
                    walk = _between(point, knot, beyond)
                    out[channels + channel] += _power(signed * walk, squared)
        if distance is not None:
            out[len(out) - 1] += _power(force * distance[n], squared)


@compiled
def profile(
    first: Array,
    second: Array,
    value: Floats,
    offsets: Floats,
    slots: Array,
    low: Floats,
    width: Floats,
    counts: Array,
) -> None:
    for n in range(len(first)):
        a, b = first[n], second[n]
        if slots[a] < 0 and slots[b] < 0:
            continue
        r = value[n] - (offsets[a] - offsets[b])
        for slot, signed in (slots[a], r), (slots[b], -r):
            if slot >= 0:
                place = (signed - low[slot]) / width[slot]
                if 0 <= place < PROFILE_BINS:
                    counts[slot, int(place)] += 1


@inlined
def _root(labels: Array, channel: int) -> int:
    while labels[channel] != channel:
        labels[channel] = labels[labels[channel]]
        channel = labels[channel]
    return channel


@compiled
def link(first: Array, second: Array, use: Array | None, labels: Array) -> None:
    """Union–find, which stops as soon as all channels are one group."""
    groups = len(labels)
    for n in range(len(first)):
        a, b = labels[first[n]], labels[second[n]]
        if a != b and (use is None or use[n]):
            a, b = _root(labels, a), _root(labels, b)
            labels[first[n]] = labels[second[n]] = labels[max(a, b)] = min(a, b)
            groups -= a != b
            if groups == 1:
                break
    for channel in range(len(labels)):
        labels[channel] = labels[labels[channel]]
