"""Five shapes of detector: which channels pair, and how far apart their hits should be."""

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    ch1: np.ndarray
    ch2: np.ndarray
    s12: np.ndarray
    # Each channel's board.
    board: np.ndarray


def sfgd(random, pairs=40_000):
    """Three fibres through each of 24 x 16 x 24 cubes, read at alternating ends."""
    size = np.array([24, 16, 24])
    cube, rows = random.integers(size, size=(pairs, 3)), np.arange(pairs)
    fibres = size.prod() // size

    def hit(axis):
        u, v, along = (cube[rows, (axis + step) % 3] for step in (1, 2, 0))
        channel = np.r_[0, fibres.cumsum()][axis] + u * size[(axis + 2) % 3] + v
        return channel, 0.25 * np.where((u + v) % 2, along, size[axis] - along)

    axis = random.integers(3, size=pairs)
    (ch1, travel1), (ch2, travel2) = hit(axis), hit((axis + 1) % 3)
    return Layout(ch1, ch2, travel1 - travel2, np.arange(fibres.sum()) // 64)


def tof(random, pairs=30_000):
    """Six panels of 20 bars around a box of 2.4 m, crossed from above."""
    panel = random.integers(6, size=pairs)
    panels = np.array([panel, (panel + random.integers(1, 6, pairs)) % 6])
    bars = random.integers(20, size=(2, pairs))
    local = np.array([panels % 2, (bars + 0.5) / 20, random.random((2, pairs))])
    place = 2400 * np.take_along_axis(local, (np.arange(3)[:, None, None] + panels // 2) % 3, 0)
    path = place[:, 0] - place[:, 1]
    s12 = np.linalg.norm(path, axis=0) / 299.79 * np.where(path[2] < 0, 1, -1)
    return Layout(*(20 * panels + bars), s12, np.arange(120) // 10)


def chain(random, pairs=24_000):
    """A telescope of 40 counters, each of which pairs only with the next."""
    ch1 = random.integers(39, size=pairs)
    return Layout(ch1, ch1 + 1, -1 - random.exponential(1.0, pairs).clip(max=6), np.arange(40) // 5)


def modules(random, pairs=36_000):
    """30 separate modules, whose 12 sensors see one flash at once."""
    module, sensor = 12 * random.integers(30, size=pairs), random.integers(12, size=pairs)
    other = (sensor + random.integers(1, 12, pairs)) % 12
    return Layout(module + sensor, module + other, np.zeros(pairs), np.arange(360) // 4)


def planes(random, pairs=24_000):
    """Two crossed planes of 24 bars, read at alternating ends."""
    x, y = random.integers(24, size=(2, pairs))
    light = 0.3 * (np.where(x % 2, y, 23 - y) - np.where(y % 2, x, 23 - x))
    return Layout(x, 24 + y, light - 2 - random.exponential(0.5, pairs), np.arange(48) // 6)


GEOMETRIES = {shape.__name__: shape for shape in (sfgd, tof, chain, modules, planes)}
