"""Per-channel time offsets from pairs of correlated hits (arXiv:2508.07846).

Only the names in ``__all__`` are public. Each is imported on first use, so that
``gpucal --help`` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpucal._api.apply import apply as apply
    from gpucal._api.build_pairs import build_pairs as build_pairs
    from gpucal._api.calibrate import calibrate as calibrate
    from gpucal._api.calibration import Calibration as Calibration
    from gpucal._api.compare import compare as compare
    from gpucal._api.gain import gain as gain
    from gpucal._api.inspect import inspect as inspect
    from gpucal._api.join import join as join
    from gpucal._api.load import load as load
    from gpucal._api.pairs import Pairs as Pairs
    from gpucal._api.read_pairs import read_pairs as read_pairs
    from gpucal._api.simulate import simulate as simulate
    from gpucal._api.validate import validate as validate
    from gpucal._base.errors import GpucalError as GpucalError
    from gpucal._jobs.export import export as export

__version__ = "0.2.0"

_HOMES = {
    "Calibration": "_api.calibration",
    "GpucalError": "_base.errors",
    "Pairs": "_api.pairs",
    "apply": "_api.apply",
    "build_pairs": "_api.build_pairs",
    "calibrate": "_api.calibrate",
    "compare": "_api.compare",
    "export": "_jobs.export",
    "gain": "_api.gain",
    "inspect": "_api.inspect",
    "join": "_api.join",
    "load": "_api.load",
    "read_pairs": "_api.read_pairs",
    "simulate": "_api.simulate",
    "validate": "_api.validate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpucal' has no attribute {name!r}")
    return getattr(import_module(f"gpucal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
