"""Per-channel time offsets from pairs of correlated hits (arXiv:2508.07846).

Only the names in ``__all__`` are public. Each is imported on first use, so that
``gpucal --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpucal._base.errors import GpucalError as GpucalError
    from gpucal._data.calibration import Calibration as Calibration
    from gpucal._jobs.apply import apply as apply
    from gpucal._jobs.build_pairs import build_pairs as build_pairs
    from gpucal._jobs.calibrate import calibrate as calibrate
    from gpucal._jobs.compare import compare as compare
    from gpucal._jobs.export import export as export
    from gpucal._jobs.gain import gain as gain
    from gpucal._jobs.inspect import inspect as inspect
    from gpucal._jobs.join import join as join
    from gpucal._jobs.pairs import Pairs as Pairs
    from gpucal._jobs.read_pairs import read_pairs as read_pairs
    from gpucal._jobs.simulate import simulate as simulate
    from gpucal._jobs.validate import validate as validate
    from gpucal._store.files import load as load

__version__ = "0.2.0"

_HOMES = {
    "Calibration": "_data.calibration",
    "GpucalError": "_base.errors",
    "Pairs": "_jobs.pairs",
    "apply": "_jobs.apply",
    "build_pairs": "_jobs.build_pairs",
    "calibrate": "_jobs.calibrate",
    "compare": "_jobs.compare",
    "export": "_jobs.export",
    "gain": "_jobs.gain",
    "inspect": "_jobs.inspect",
    "join": "_jobs.join",
    "load": "_store.files",
    "read_pairs": "_jobs.read_pairs",
    "simulate": "_jobs.simulate",
    "validate": "_jobs.validate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpucal' has no attribute {name!r}")
    return getattr(import_module(f"gpucal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
