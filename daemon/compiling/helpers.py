"""Starts helper processes that fill the kernel cache while this process compiles what it needs first."""

import contextlib
import os
import subprocess
from collections.abc import Iterator

from planefix.daemon.starting import start_module
from planefix.fusion.common.jit import when_compiling

_MOST_HELPERS = 3  # each repeats the compiler's start, so more gain little
_BYTES_A_PROCESS = 1 << 30  # of the computer's memory; a compiler takes a third of this


def helper_count() -> int:
    """One for each further core that this process may use."""
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    processes = min(len(os.sched_getaffinity(0)), memory_bytes // _BYTES_A_PROCESS)
    return min(max(processes - 1, 0), _MOST_HELPERS)


@contextlib.contextmanager
def compiling_on_other_cores(with_lidar: bool) -> Iterator[None]:
    """Helpers start only if the cache lacks a kernel, and end with this block. Whatever they leave
    undone is compiled here when it is needed.
    """
    helpers, count = list[subprocess.Popen[bytes]](), helper_count()

    def start() -> None:
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        for index in range(count):
            numbers = [os.getpid(), index, count, int(with_lidar)]
            with contextlib.suppress(OSError):
                helpers.append(start_module("planefix.daemon.compiling", [], *numbers, **quiet))

    when_compiling(start)
    try:
        yield
    finally:
        count = 0  # so that none starts after the block
        for helper in helpers:
            helper.kill()
            helper.wait()
