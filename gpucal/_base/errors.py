"""The failures that gpucal explains, and the exit status of each."""

from importlib import import_module
from types import ModuleType


class GpucalError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_status = 2


class InputError(GpucalError, ValueError):
    """Bad input or usage."""


class NoRoomError(InputError):
    """Only about this ``share`` of the input would fit in memory."""

    share = 0.0


class BackendError(GpucalError, RuntimeError):
    """The back end that was asked for cannot run here."""


class NotDeterminableError(GpucalError):
    """The data cannot determine what was asked for."""

    exit_status = 3


class NotConvergedError(GpucalError):
    """The fit stopped short of the precision that was asked for."""

    exit_status = 3


def import_extra(module: str, *, feature: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which feature needs it and how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{feature} needs {module}, which cannot be imported ({error}). "
            f'In the gpucal checkout, run: pip install ".[{extra}]"'
        ) from error
