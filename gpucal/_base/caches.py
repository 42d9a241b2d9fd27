"""Where libraries cache when the home is read-only, as in Apptainer and Kubernetes."""

import os
import tempfile
from pathlib import Path


def scratch_cache(name: str) -> Path:
    """A private folder under TMPDIR that lasts from run to run."""
    folder = Path(tempfile.gettempdir()) / f"gpucal-{name}-{os.getuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        # Cached code gets executed, so a folder that someone else made will not do.
        if folder.lstat().st_uid == os.getuid():
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="gpucal-"))


def cache_outside_home(variable: str, name: str) -> None:
    """Point a library's variable at a scratch folder, unless it is set or the home will do."""
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for an unknown UID)
    if variable not in os.environ and not os.access(home, os.W_OK):
        os.environ[variable] = str(scratch_cache(name))
