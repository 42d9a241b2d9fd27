"""What a result keeps in memory for its report. None of it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpucal._base.types import Array


class Layout(NamedTuple):
    """What says where the channels are, as the caller gave it."""

    map: Any = None
    levels: Any = None
    detector: Any = None
    # The columns that name a channel together, if several do.
    parts: tuple[str, ...] = ()
    # Those that events have slopes along, for which alone the map may be meant.
    slopes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ReportData:
    """Samples of a fit's pairs, and its layout.

    Each sample has the columns ``ch1, ch2`` (IDs) and ``delta``, and any that terms need.
    """

    # A random sample of all pairs, and one of the pairs of some channels that have a finding.
    random: Mapping[str, Array] = field(default_factory=dict)
    flagged: Mapping[str, Array] = field(default_factory=dict)
    layout: Layout = field(default_factory=Layout)
