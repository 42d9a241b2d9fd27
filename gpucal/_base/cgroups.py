"""The control groups that limit this process, of either version."""

from contextlib import suppress
from pathlib import Path

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def group_folders() -> list[Path]:
    """Its own groups and all above them, since any may hold the tightest limit."""
    folders = [_ROOT]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            own = Path(group.lstrip("/"))
            folders += [_ROOT / controller / folder for folder in (own, *own.parents)]
    return folders
