"""`solve` and `replay`: the API, with a log and a progress bar."""

from collections.abc import Callable
from typing import Any

from planefix.api import OUTPUTS
from planefix.commands.terminal import progress
from planefix.daemon.compiling.helpers import compiling_on_other_cores
from planefix.daemon.logs import set_up_logging
from planefix.drivers.common.errors import InputError


def run(work: Callable[..., object], arguments: dict[str, Any]) -> None:
    if not any(arguments[kind] for kind in OUTPUTS):
        flags = ", ".join(f"--{kind.replace('_', '-')}" for kind in OUTPUTS)
        raise InputError(f"name an output: {flags} (- is standard output)")
    set_up_logging()
    with_lidar = bool(arguments.get("lidar", True))  # a capture may have one
    with progress("solving") as tell, compiling_on_other_cores(with_lidar):
        work(**arguments, progress=tell, keep=False)
