"""Crates and boards, the delays that they share, and how those change from run to run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpucal._base.errors import InputError
from gpucal._base.types import Array, Floats
from gpucal._data.intervals import Stretches
from gpucal._reading.units import read_unit_map

LEVELS = ("crate", "slot")
_BOARD_CHANNELS, _CRATE_BOARDS = 256, 16


def boards_in_order(count: int) -> Array:
    """The board of each of so many channels; a small detector has about 16."""
    return np.asarray(np.arange(count) // np.clip(count // 16, 1, _BOARD_CHANNELS))


@dataclass(frozen=True)
class Electronics:
    """A map as a table, and for each of its rows the crate and the board, counted from 0."""

    table: dict[str, Array]
    crate: Array
    board: Array

    @classmethod
    def of(cls, channels: Array, path: Path | None) -> "Electronics":
        """As the map at ``path`` has it, or else with consecutive channels on a board."""
        if path is not None:
            found = read_unit_map(path, LEVELS)
            (crate, board), (crates, boards) = found.units_of(channels), found.levels
            slots = np.char.rpartition(boards.names, "/")[:, 2]
            table = {"crate": crates.names[crate], "slot": slots[board]}
            table = {name: _as_numbers_if_whole(column) for name, column in table.items()}
            return cls({"channel": channels, **table}, crate, board)
        board = boards_in_order(len(channels))
        crate, slot = np.divmod(board, np.clip((board[-1] + 1) // 4, 1, _CRATE_BOARDS))
        return cls({"channel": channels, "crate": crate, "slot": slot}, crate, board)

    def delays(
        self, random: np.random.Generator, *, crate: float, board: float, channel: float
    ) -> Floats:
        """Gaussian shifts of these standard deviations, summed for each channel."""
        levels = (self.crate, crate), (self.board, board), (np.arange(len(self.board)), channel)
        shifts = [random.normal(0, spread, unit.max() + 1)[unit] for unit, spread in levels]
        return np.asarray(np.sum(shifts, axis=0))

    def changes(
        self, random: np.random.Generator, *, runs: int, jumps: int, jump_size: float, drift: float
    ) -> Floats:
        """Each board's shift since the first run, with a row for each run."""
        boards = int(self.board.max()) + 1
        steady = random.permutation(boards)[bool(drift) :]
        if jumps > len(steady) * (runs - 1):
            raise InputError(
                f"{jumps:,} jumps do not fit: each of {len(steady):,} boards can jump once between "
                "two runs"
            )
        steps = np.zeros((runs, boards))
        run, board = np.divmod(
            random.choice(len(steady) * (runs - 1), jumps, False), len(steady) or 1
        )
        steps[run + 1, steady[board]] = jump_size * random.choice([-1.0, 1.0], jumps)
        shifts = np.cumsum(steps, axis=0)
        shifts[:, np.setdiff1d(np.arange(boards), steady)] = np.linspace(0, drift, runs)[:, None]
        return shifts


def true_stretches(offsets: Floats, board: Array, shifts: Floats) -> Stretches:
    """Of channels with these first offsets and boards."""
    fresh = np.diff(shifts, axis=0, prepend=np.nan) != 0
    rows, starts = np.nonzero(fresh.T[board])
    return Stretches(
        rows=rows,
        starts=starts,
        offsets=offsets[rows] + shifts[starts, board[rows]],
        pairs=np.zeros(len(rows), np.int64),
        status=np.full(len(rows), "ok"),
    )


def _as_numbers_if_whole(names: Array) -> Array:
    return names.astype(np.int64) if np.char.isdecimal(names).all() else names
