"""The command line. Each command imports its own code, so that `--help` needs none of it."""

import gc
import os
import signal
import sys
import threading
from typing import Annotated

import typer
from typer import Option

from planefix.cli import live, recorded, utilities
from planefix.daemon.starting import ONE_THREAD
from planefix.daemon.version import VERSION
from planefix.drivers.common.errors import InputError, printable

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
)


for _command in (
    live.demo,
    live.run,
    live.record,
    live.check,
    live.status,
    recorded.solve,
    recorded.replay,
    recorded.report,
    utilities.inspect,
    utilities.export,
    recorded.calibrate,
    recorded.batch,
    utilities.simulate,
    utilities.share,
    utilities.compile,
):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"planefix {VERSION}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the release.")
    ] = False,
) -> None:
    """Centimetre positions between tall buildings, from RTK, LiDAR and an IMU."""


def limit_threads() -> None:
    """Call before numpy loads."""
    os.environ.update(ONE_THREAD)


def _repeat_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception from a finaliser or a library's callback, even a signal's."""
    if lost.exc_type in (SystemExit, KeyboardInterrupt):
        number = signal.SIGTERM if lost.exc_type is SystemExit else signal.SIGINT
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    limit_threads()
    if folder := os.environ.get("CACHE_DIRECTORY"):  # from systemd
        os.environ.setdefault("NUMBA_CACHE_DIR", folder.split(":")[0])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # to tidy up
    sys.unraisablehook = _repeat_lost_signal
    try:
        app(prog_name="planefix")
    except (InputError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and named
            else str(error)
        )
        print(f"planefix: {printable(cause, 1000)}", file=sys.stderr)
        sys.exit(2 if named or isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # a last search through them all takes longer than a short run
