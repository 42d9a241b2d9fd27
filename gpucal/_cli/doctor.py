"""``gpucal doctor``."""

from typing import Any

import gpucal
from gpucal._base.errors import BackendError, NotDeterminableError
from gpucal._cli.console import JsonFlag, progress_bar, show_summary

_PACKAGES = (
    "numpy", "scipy", "pyarrow", "uproot",
    "cupy-cuda12x", "cupy-cuda13x", "distributed", "h5py",
)  # fmt: skip


def doctor(as_json: JsonFlag = False) -> None:
    """Show which back ends are usable here, and check each against NumPy."""
    import platform
    from importlib import metadata

    from gpucal._backends.select import ALIASES, BACKENDS
    from gpucal._base.threads import thread_count
    from gpucal._jobs.doctor import check_backends
    from gpucal._machines.devices import cuda_versions

    with progress_bar() as progress:
        checks = check_backends(progress)
    versions = {"gpucal": gpucal.__version__, "python": platform.python_version()}
    versions |= {
        name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)
    }
    versions |= cuda_versions()
    rows = [
        *((name, _describe(check)) for name, check in checks.items() if name not in ALIASES),
        ("threads", str(thread_count())),
        ("versions", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]
    summary = {"backends": checks, "threads": thread_count(), "versions": versions}
    show_summary(summary, rows, as_json=as_json)
    if wrong := [name for name in BACKENDS if not checks[name].get("agrees", True)]:
        raise NotDeterminableError(f"{', '.join(wrong)} disagrees with NumPy here: do not use it")
    if checks["cupy"].get("broken"):
        raise BackendError(f"there is a GPU, but it is not usable: {checks['cupy']['reason']}")


def _describe(check: dict[str, Any]) -> str:
    if not check["usable"]:
        return f"not usable: {check['reason']}"
    verdict = "usable" if check["agrees"] else "WRONG"
    return f"{verdict} on {check['device']}; {check['difference']:.1g} ns from NumPy"
