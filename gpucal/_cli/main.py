"""The ``gpucal`` program: its commands, and how it ends."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterable
from importlib import import_module
from types import FrameType
from typing import Annotated, NoReturn

import typer

from gpucal import __version__
from gpucal._base.errors import GpucalError
from gpucal._cli.console import tell
from gpucal._cli.help import Command
from gpucal._cli.streams import guard_streams

# Each is the function of that name in the module of that name, in the order of a workflow.
_COMMANDS = (
    "demo", "calibrate", "apply", "validate", "compare", "join",
    "inspect", "gain", "pairs", "export", "simulate", "doctor",
)  # fmt: skip


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpucal {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Calibrate per-channel time offsets from pairs of correlated hits.

    Corrected time = time − offset. Exit status: 0 done, 1 failed --strict or --threshold,
    2 bad input or usage, 3 not converged or not determinable.
    """


def build_app(commands: Iterable[str] = _COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        context_settings={"help_option_names": ["-h", "--help"]},
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    for name in commands:
        app.command(name, cls=Command)(getattr(import_module(f"gpucal._cli.{name}"), name))
    return app


class _Stopped(BaseException):
    """Raised by a signal, so that unfinished outputs are removed on the way out."""


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise _Stopped(number)


def _fail(message: str, status: int) -> NoReturn:
    tell("error", message)
    sys.exit(status)


def _spare_idle_work() -> None:
    """Together these are a fifth of a small run."""
    # Imports make many objects and no garbage, and at the end nothing needs collecting.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # BLAS gets only small matrices here, but its threads spin from the moment NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    """Run the command line, turning every foreseen failure into one message."""
    _spare_idle_work()
    guard_streams()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        # Building the flags of every command would add a twentieth to a small run.
        asked = [name for name in sys.argv[1:2] if name in _COMMANDS]
        build_app(asked or _COMMANDS)(prog_name="gpucal")
    except GpucalError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("out of memory: use fewer pairs, or spread them over nodes with --scheduler", 2)
    except _Stopped as stop:
        name = signal.Signals(stop.args[0]).name
        _fail(f"interrupted by {name}; earlier outputs are as they were", 128 + stop.args[0])
