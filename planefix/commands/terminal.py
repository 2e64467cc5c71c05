"""Progress on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_S = 2.0  # a shorter job shows no progress
_LINE_S = 10.0  # between lines of progress in a log

Progress = Callable[[float], None]


@contextlib.contextmanager
def progress(title: str) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line now and then, once the work has proved long."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _QUIET_S

        def tell(fraction: float) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _LINE_S
                print(f"{title}: {fraction:.0%}", file=sys.stderr, flush=True)

        yield tell
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(
        console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)
