"""How a process is started, and what each does while it loads its libraries and kernels."""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# The matrices are small, and the other cores belong to the autopilot.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
COMPILING = "compiling machine code for this computer; it is kept, so later starts are quick"


def start_module(
    module: str, descriptors: list[int], *numbers: int, **streams: Any
) -> "subprocess.Popen[bytes]":
    """Run one of this package's modules with no password. Its arguments are these open files, and
    then the `numbers`.
    """
    root = str(Path(__file__).parents[2])  # holds the package `planefix`
    environment = {name: value for name, value in os.environ.items() if "PASSWORD" not in name}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, [*descriptors, *numbers])],
        pass_fds=descriptors,
        env=environment | ONE_THREAD,
        process_group=0,  # Ctrl-C is for the parent, which then ends this process
        **streams,
    )


@contextlib.contextmanager
def collecting_nothing() -> Iterator[None]:
    """Keeps the garbage collector from searching what is loaded meanwhile, then and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
