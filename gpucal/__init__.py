"""Per-channel time offsets from pairs of correlated hits (arXiv:2508.07846).

Only the names in ``__all__`` are public. Each is imported on first use, so that
``gpucal --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpucal._analysis.apply import apply as apply
    from gpucal._analysis.compare import compare as compare
    from gpucal._analysis.gain import gain as gain
    from gpucal._analysis.inspect import inspect as inspect
    from gpucal._analysis.validate import validate as validate
    from gpucal._calibrate import calibrate as calibrate
    from gpucal._calibration import Calibration as Calibration
    from gpucal._detectors.build import build_pairs as build_pairs
    from gpucal._errors import GpucalError as GpucalError
    from gpucal._io.pairs import read_pairs as read_pairs
    from gpucal._io.store import load as load
    from gpucal._pairs import Pairs as Pairs
    from gpucal._simulation.simulate import simulate as simulate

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
