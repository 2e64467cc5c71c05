"""The one way in which commands write a file: whole, or not at all."""

import contextlib
import io
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.files import give_name

_STANDARD_OUTPUT = "-"
_DESCRIPTORS = "/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"


class WriteError(OSError):
    """An output could not be written to its end, as on a full disk."""


def _identity(path: Path) -> object:
    """The same for all names of one file, hard links too. None for a device, which many may share."""
    try:
        status = os.fstat(1) if str(path) == _STANDARD_OUTPUT else path.stat()
    except OSError:
        return os.path.realpath(path)
    shared = stat.S_ISCHR(status.st_mode) and str(path) != _STANDARD_OUTPUT
    return None if shared else (status.st_dev, status.st_ino)


def refuse_clashes(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    taken = {_identity(path) for path in inputs if str(path) != _STANDARD_OUTPUT}
    for path in outputs:
        if (identity := _identity(path)) and identity in taken:
            raise InputError(f"{path}: is named twice; an output needs a file of its own")
        taken.add(identity)


def _draft(name: Path) -> tuple[int, bool]:
    """A descriptor, and whether the file is still nameless, so that even a kill leaves nothing."""
    if Path("/proc/self/fd").is_dir():
        with contextlib.suppress(OSError):  # not every file system has them
            return os.open(name.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), True
    return os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666), False


class _NamedFile(io.FileIO):
    """A write that fails names the output, and not its draft."""

    def __init__(self, descriptor: int, path: Path) -> None:
        super().__init__(descriptor, "wb")
        self._path = path

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise WriteError(f"{self._path}: cannot be written: {error.strerror}") from None


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """`-` is standard output. A link stays, and the file that it leads to is replaced."""
    if str(path) == _STANDARD_OUTPUT:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(os.path.realpath(path))
    name = target.with_name(f".planefix-{secrets.token_hex(6)}.part")
    try:
        direct = str(path).startswith(_DESCRIPTORS) or (path.exists() and not path.is_file())
        if not direct and target.exists():
            target.open("ab").close()  # a file that was made read-only stays
        descriptor, nameless = (
            (os.open(path, os.O_WRONLY | os.O_APPEND), False) if direct else _draft(name)
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with io.BufferedWriter(_NamedFile(descriptor, path)) as file:
            yield file
            if direct:
                return
            file.flush()
            os.fsync(descriptor)
            with contextlib.suppress(OSError):
                os.fchmod(descriptor, stat.S_IMODE(target.stat().st_mode))
            if nameless:
                give_name(descriptor, name)
        name.replace(target)
    finally:
        if not direct:
            name.unlink(missing_ok=True)


@contextlib.contextmanager
def output_folder(folder: Path, own_names: Iterable[str] = ()) -> Iterator[None]:
    """Made if need be, and taken away again if the work fails, as are the files put into it."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    before = set(folder.iterdir())
    try:
        yield
    except BaseException:
        for name in own_names:
            if folder / name not in before:
                (folder / name).unlink(missing_ok=True)
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise
