"""Progress on standard error, and output files that are whole or untouched."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

from drivers.errors import InputError

_QUIET_S, _LINE_S = 2.0, 10.0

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


def refuse_clashes(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken and not path.is_char_device():
            raise InputError(f"{path}: is named twice; an output needs a file of its own")
        taken.add(path.resolve())


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """`-` is standard output. A file that exists is replaced only when the new one is complete."""
    if str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    direct = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if direct else path.with_name(f".{path.name}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(path)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
