"""Refusing at once what would run out of memory later."""

from contextlib import suppress

from gpucal._base.cgroups import group_folders
from gpucal._base.errors import NoRoomError

FEWER_FILES = "use fewer files, or spread them over nodes with --scheduler"
# Smaller inputs are not worth the import of psutil.
_ALWAYS_FITS = 1 << 27


def available_memory() -> int:
    """Bytes free on the machine, or within the limits of the process, container or job."""
    import psutil

    limits = [psutil.virtual_memory().available]
    with suppress(ImportError, AttributeError):
        import resource

        used = psutil.Process().memory_info()
        # Those of ulimit -v and ulimit -d.
        for kind, name in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - getattr(used, name))
    names = "memory.max", "memory.limit_in_bytes"
    files = [folder / name for folder in group_folders() for name in names]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()) - psutil.Process().memory_info().rss)
    return int(min(limits))


def check_memory(rows: int, bytes_per_row: int, noun: str, remedy: str) -> None:
    """Refuse this many further rows if they cannot be held."""
    needed = rows * bytes_per_row
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        error = NoRoomError(
            f"{rows:,} {noun} need {needed / 1e9:.1f} GB of memory, but "
            f"{max(free, 0) / 1e9:.1f} GB is available: {remedy}"
        )
        error.share = max(free, 0) / needed
        raise error
