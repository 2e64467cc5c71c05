"""The commands that describe, unpack or make files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from planefix.cli.options import CapturePath, ConfigFile, file_option
from planefix.daemon.starting import collecting_nothing


def inspect(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Any input, bag, capture or state folder.")
    ],
    config: ConfigFile = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
) -> None:
    """Say what a file is: its kind, times, rates, signals or topics, counts and damage."""
    from planefix.commands.inspect import run

    run(file, config, as_json)


def export(capture: CapturePath, folder: Annotated[Path, Argument(metavar="DIR")]) -> None:
    """Unpack a capture into each sensor's own files."""
    from planefix.commands import export

    export.run(capture, folder)


def simulate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    scenario: Annotated[
        Path | None, file_option("See config/scenario.yaml; else the demo's drive.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Overrides the scenario's.")] = None,
    lidar: Annotated[bool, Option(help="The LiDAR takes 1 MB a second.")] = True,
) -> None:
    """Write a simulated drive as sensor files, with the truth."""
    from planefix.commands import simulate

    simulate.run(folder, scenario, seed, lidar)


def compile() -> None:
    """Compile all the machine code now, so that no later start has to."""
    with collecting_nothing():
        from planefix.commands.compile import run

        run()


def share() -> None:
    """Print the folder with the systemd units and example configs."""
    package = Path(__file__).resolve().parents[1]
    print(package / "share" if (package / "share").is_dir() else package.parent)
