"""The program: its commands, and how it reports mistakes, warnings and interrupts."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType

import click

from xrlattice.cli.aggregate import aggregate
from xrlattice.cli.anomalies import anomalies
from xrlattice.cli.downscale import downscale
from xrlattice.cli.fill import fill
from xrlattice.cli.validate import validate
from xrlattice.cli.wording import say
from xrlattice.core import temporary

# These are the shell's exit codes for a mistake in the call, and for an interrupt.
_MISTAKE, _INTERRUPTED = 2, 130
# After an interrupt, the command has so long to end by itself.
_GRACE_SECONDS = 1.5


@click.group(
    commands=[fill, aggregate, validate, downscale, anomalies],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="xrlattice")
def commands() -> None:
    """Fill the gaps of rasters and time series, with an error for each cell.

    An INPUT is a GeoTIFF, a SAFE folder, a STAC item collection, a NetCDF file or a Zarr store.
    Several are a stack, and are sorted into dates, bands and cloud masks by their names and tags.
    """


@contextlib.contextmanager
def _brief_warnings() -> Iterator[None]:
    """Show each warning on one line, and hide those that libraries meant for programmers."""
    logging.getLogger("rasterio").addHandler(logging.NullHandler())
    with warnings.catch_warnings():
        for message in (
            "Consolidated metadata",
            "Transform that is non-rectilinear",
            "(Scale|Offset)s differ",
        ):
            warnings.filterwarnings("ignore", message)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield


@functools.cache  # it is said only once
def _say_interrupted() -> None:
    say("Interrupted. Nothing was written.")


def run(arguments: Sequence[str]) -> int:
    """Run the program with these arguments, and return its exit code."""
    # The value of --joint is optional, so it must not swallow a file.
    given = [
        "--joint=all"
        if word == "--joint" and (Path(after).suffix or Path(after).is_file())
        else word
        for word, after in itertools.pairwise([*arguments, ""])
    ]
    try:
        with _brief_warnings():
            commands(given or ["--help"], prog_name="xrlattice", standalone_mode=False)
    except (click.Abort, KeyboardInterrupt):
        _say_interrupted()
        return _INTERRUPTED
    except click.ClickException as error:
        say(f"Error: {error.format_message()}")
        return _MISTAKE
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        say(f"Error: {error.__cause__ or error if isinstance(error, OSError) else error}")
        return _MISTAKE
    return 0


def _give_up() -> None:
    """End the process at once, without waiting for the tasks that are still running."""
    temporary.remove_folders()
    _say_interrupted()
    os._exit(_INTERRUPTED)


def _interrupt(_: int, frame: FrameType | None) -> None:
    """Interrupt the command, and make sure that it ends soon.

    A task cannot be stopped and may take a minute, and Python drops an interrupt that comes within
    a destructor. One that comes within the compiler would crash the process.
    """
    callers = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if any(name.startswith(("llvmlite.", "numba.")) for name in callers):
        _give_up()
    timer = threading.Timer(_GRACE_SECONDS, _give_up)
    timer.daemon = True
    timer.start()
    raise KeyboardInterrupt


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a code page lacks signs such as ÷
            stream.reconfigure(errors="replace")
    # Being terminated, or losing the terminal, must clean up as an interrupt does.
    for name in {"SIGINT", "SIGTERM", "SIGHUP"} & vars(signal).keys():
        if signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # as under nohup
            signal.signal(getattr(signal, name), _interrupt)
    if (code := run(sys.argv[1:])) == _INTERRUPTED:
        _give_up()  # other threads may still be compiling, which an orderly exit would crash
    sys.exit(code)
