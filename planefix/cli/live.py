"""The commands that run or watch the daemon."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from planefix.cli.options import ConfigFile, NeededConfig, State, file_option


def demo(
    folder: Annotated[Path, Option(metavar="DIR", help="For the NMEA, capture and report.")] = Path(
        "planefix-demo"
    ),
    scenario: Annotated[
        Path | None, file_option("Another drive; see config/scenario.yaml.")
    ] = None,
) -> None:
    """Run the daemon against simulated sensors for a minute."""
    from planefix.commands import demo

    demo.run(folder, scenario)


def run(
    config: NeededConfig,
    capture: Annotated[Path | None, Option(metavar="DIR", help="Also keep a capture here.")] = None,
    state: State = None,
) -> None:
    """Position live, until stopped."""
    from planefix.commands import serve

    serve.run(config, capture, fuse=True, state=state)


def record(config: NeededConfig, folder: Annotated[Path, Argument(metavar="DIR")]) -> None:
    """Capture the sensors, without fusion."""
    from planefix.commands import serve

    serve.run(config, folder, fuse=False)


def check(
    config: ConfigFile = None,
    capture: Annotated[
        Path | None, Argument(metavar="[CAPTURE]", help="Read this instead of listening.")
    ] = None,
    seconds: Annotated[float, Option(min=2, max=120, help="How long to listen.")] = 12,
    offline: Annotated[
        bool, Option("--offline", help="Only validate the config, and print it.")
    ] = False,
) -> None:
    """Test wiring, logs, caster and clocks, and say what to mend."""
    from planefix.commands import check

    raise typer.Exit(check.run(config, capture, seconds, offline))


def status(
    config: Annotated[Path | None, file_option("To find the daemon's status port.")] = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
) -> None:
    """Show what the running daemon is doing."""
    from planefix.commands import status

    raise typer.Exit(status.run(config, as_json))
