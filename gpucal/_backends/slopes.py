"""Sums that show where the channels are along the events' slopes, and what those slopes are."""

from typing import NamedTuple

from gpucal._base.types import Floats
from gpucal._data.local_fit import MOST_SLOPES


class SlopeSums(NamedTuple):
    """With a column for each channel and, but for the last, a row for each slope."""

    # Over the channel's hits: their places, and w times the squared distance from the event's mean.
    places: Floats
    extents: Floats
    # Over the well-measured events whose first hit is in the channel.
    slopes: Floats
    squares: Floats
    events: Floats

    @classmethod
    def of_table(cls, table: Floats, slopes: int) -> "SlopeSums":
        """As ``SumSlopes`` in kernels/hits.h fills it."""
        places, extents, sums, squares = table[:-1].reshape(4, MOST_SLOPES, -1)[:, :slopes]
        return cls(places, extents, sums, squares, table[-1])
