"""A simulated run, which a situation then spoils."""

import tempfile
import zlib
from pathlib import Path

import numpy as np

import gpucal
from tests.situations.geometries import GEOMETRIES

WINDOW = 50.0


class Run:
    """Arrays over hits have two rows, one for each hit of a pair. Times are in ns.

    ``signal`` marks the true pairs, and ``variance`` holds their hits' true variances. ``culprits``
    are the channels that a finding should name.
    """

    def __init__(self, geometry, seed):
        self.geometry = geometry
        self.random = np.random.default_rng([seed, zlib.crc32(geometry.encode())])
        ch1, ch2, self.s12, self.board = GEOMETRIES[geometry](self.random)
        self.channel, self.size = np.array([ch1, ch2]), len(self.board)
        self.truth = self.random.normal(0, 2, self.size)
        if geometry == "chain":  # what matters is the step from one counter to the next
            self.truth = np.cumsum(self.truth - self.truth.mean()) / 2 + self.truth / 2
        self.start = np.sort(self.random.uniform(1e3, 1e9, len(ch1)))
        self.variance = np.full(self.channel.shape, 0.25)
        self.noise = self.random.normal(0, 0.5, self.channel.shape)
        self.delay = np.zeros(self.channel.shape)
        self.signal = np.ones(len(ch1), bool)
        # t1 − t2 of the pairs that are not signal.
        self.stray = np.zeros(len(ch1))
        self.charge = self.event = self.weight = None
        # What the electronics make of the times, and what the table says of s12.
        self.digitise = lambda times: times
        self.s12_factor = 1.0
        # Further columns of the table.
        self.columns = {}
        self.keywords, self.files, self.culprits = {}, 1, None

    def __len__(self):
        return len(self.s12)

    @property
    def progress(self):
        """From 0 to 1 along the rows."""
        return np.arange(len(self)) / len(self)

    @property
    def times(self):
        times = self.start + self.truth[self.channel] + self.noise + self.delay
        times[0] = np.where(self.signal, times[0] + self.s12, times[1] + self.stray)
        return times

    def set_widths(self, sigma):
        self.variance = np.broadcast_to(sigma**2, self.channel.shape).copy()
        self.noise = self.random.normal(0, np.sqrt(self.variance))

    def select(self, rows):
        for name in ("channel", "s12", "start", "variance", "noise", "delay", "signal", "stray"):
            setattr(self, name, getattr(self, name)[..., rows])
        for name in ("charge", "event", "weight"):
            if getattr(self, name) is not None:
                setattr(self, name, getattr(self, name)[..., rows])

    def add_strays(self, like, differences):
        """More pairs, on the links of the rows ``like``, at random places in the run."""
        count = len(self)
        self.select(np.r_[np.arange(count), like])
        self.signal[count:], self.stray[count:] = False, differences
        self.start[count:] = self.random.uniform(1e3, 1e9, len(like))
        self.select(np.argsort(self.start))

    def some_boards(self, share):
        """Which channels lie on a random few of the boards."""
        boards = self.board.max() + 1
        return np.isin(self.board, self.random.permutation(boards)[: max(round(share * boards), 1)])

    def finish(self):
        """Make ``table``, with each pair's hits in a random order."""
        self.recorded = self.digitise(self.times)
        # Drawn from the times, so that a repeated row is repeated exactly.
        swap = (self.noise[1] * 1e6) % 1 < 0.5
        self.table = {"s12": np.where(swap, -self.s12, self.s12) * self.s12_factor}
        for name, hits in ("ch", self.channel), ("t", self.recorded), ("q", self.charge):
            if hits is not None:
                self.table[f"{name}1"], self.table[f"{name}2"] = np.where(swap, hits[::-1], hits)
        for name, column in {"event": self.event, "weight": self.weight, **self.columns}.items():
            if column is not None:
                self.table[name] = column
        return self

    def calibrate(self, **keywords):
        keywords = self.keywords | keywords
        if self.files == 1:
            return gpucal.calibrate(self.table, **keywords)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"run{number}.npz") for number in range(self.files)]
            for path, rows in zip(paths, np.array_split(range(len(self)), self.files), strict=True):
                np.savez(path, **{name: column[rows] for name, column in self.table.items()})
            return gpucal.calibrate(paths, **keywords)
