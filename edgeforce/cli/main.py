"""The `edgeforce` command: registers the subcommands, and turns errors into one message and an exit status."""

import importlib
import os
import signal
import sys
from typing import Annotated

import typer

from edgeforce import __version__
from edgeforce.cli import messages
from edgeforce.errors import InputError, RunError

_COMMANDS = (
    "demo",
    "init",
    "check",
    "zero",
    "run",
    "estimate",
    "export",
    "plot",
    "inspect",
    "tune",
    "calibrate",
    "locate",
    "place",
    "report",
    "emulate",
    "devices",
    "listen",
)

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _name in _COMMANDS:
    _module = importlib.import_module(f"edgeforce.cli.{_name}")
    app.command(_name, cls=getattr(_module, "Command", None))(getattr(_module, _name))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"edgeforce {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback with an error.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Estimate forces and stresses from accelerometers and strain sensors. Start with `edgeforce demo`."""


def main() -> None:
    """Exit 0 on success, 2 for a fault in the user's input, 1 for any other."""
    # Before NumPy loads. BLAS threads only slow such small matrices, and they spin between calls.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    debug = "--debug" in sys.argv[1:]  # accepted anywhere on the line
    messages.show_warnings()
    # So that a terminated command, like an interrupted one, removes its unfinished output.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app([word for word in sys.argv[1:] if word != "--debug"], prog_name="edgeforce")
    except Exception as error:
        if debug:
            raise
        messages.show_error(_describe(error))
        sys.exit(2 if isinstance(error, InputError) else 1)


def _describe(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"unexpected {type(error).__name__}: {error}; run again with --debug to see where"
