"""``strict``: a result with any finding is a failure."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeVar

from gpucal._base.errors import GpucalError
from gpucal._base.words import counted


class _Summarised(Protocol):
    """Any result with findings in its summary."""

    @property
    def summary(self) -> Mapping[str, Any]: ...


_Result = TypeVar("_Result", bound=_Summarised)


class FindingsError(GpucalError):
    """A finding under ``strict``. ``result`` is what would have been returned without that."""

    exit_status = 1

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def enforce(result: _Result, strict: bool) -> _Result:
    if strict and (findings := result.summary["findings"]):
        texts = "".join(f"\n{finding['code']}: {finding['text']}" for finding in findings)
        raise FindingsError(f"{counted(len(findings), 'finding')} under strict:{texts}", result)
    return result
