"""From a caller's keywords to the options of reading. It loads nothing heavy unless it must."""

from dataclasses import replace
from typing import Any

from gpucal._reading.options import Excluded, ReadOptions


def read_options(*, exclude: Any = None, **keywords: Any) -> ReadOptions:
    """``exclude`` may be IDs, a text such as "3,10-12", or a file of them."""
    options = ReadOptions(**keywords)
    if isinstance(exclude, Excluded):
        return replace(options, exclude=exclude)
    if exclude is None or (isinstance(exclude, tuple | list) and not exclude):
        return options
    from gpucal._reading.channel_lists import listed_channels

    channels, files = listed_channels(exclude, options.channel_parts)
    excluded = Excluded(channels)
    excluded.files = tuple(files)
    return replace(options, exclude=excluded)
