"""Per-channel time offsets from pairs of correlated hits (arXiv:2508.07846).

Only the names in ``__all__`` are public. Each is imported on first use, so that
``gpucal --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Calibration": "_calibration",
    "GpucalError": "_errors",
    "Pairs": "_pairs",
    "apply": "_analysis.apply",
    "build_pairs": "_detectors.build",
    "calibrate": "_calibrate",
    "compare": "_analysis.compare",
    "gain": "_analysis.gain",
    "inspect": "_analysis.inspect",
    "load": "_io.store",
    "read_pairs": "_io.pairs",
    "simulate": "_simulation.simulate",
    "validate": "_analysis.validate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpucal' has no attribute {name!r}")
    return getattr(import_module(f"gpucal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
