"""Opening files as people store them: compressed, piped, in any common encoding or line ending."""

import bz2
import codecs
import gzip
import itertools
import os
import secrets
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, cast

from planefix.drivers.common.errors import InputError

MAX_TEXT_BYTES = 64 << 30  # a week of all systems at 10 Hz
MAX_RECORD_BYTES = 4 << 20  # a line, or an epoch
_CHUNK_BYTES = 1 << 18  # read at a time, which bounds the memory
_KEPT_FREE_BYTES = 256 << 20  # of the temporary folder's disk, for other programs
_PIPES: ContextVar[dict[Path, "Spool"]] = ContextVar("pipes")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def temporary_room_bytes() -> int:
    free = shutil.disk_usage(tempfile.gettempdir()).free
    return free - min(_KEPT_FREE_BYTES, free // 4)


class Spool:
    """A temporary file with no name in any folder, so that not even a kill leaves it behind."""

    def __init__(
        self, origin: Path, limit: int = sys.maxsize, file: IO[bytes] | None = None
    ) -> None:
        self._origin, self._limit, self.file = origin, limit, file or tempfile.TemporaryFile()
        self._room = temporary_room_bytes()
        self.path = Path(f"/proc/self/fd/{self.file.fileno()}")  # each opening has its own place

    def __del__(self) -> None:
        self.file.close()

    def write(self, data: bytes) -> int:
        if (size := self.file.tell() + len(data)) > self._limit:
            raise _too_large(self._origin, self._limit)
        if size > max(self._room, _CHUNK_BYTES):
            raise InputError(
                f"{self._origin}: no room for it in the temporary folder; TMPDIR names another"
            )
        return self.file.write(data)

    def fill(self, chunks: Iterable[bytes]) -> "Spool":
        for chunk in chunks:
            self.write(chunk)
        self.file.flush()
        return self


@contextmanager
def briefly_named(origin: Path, content: Iterable[bytes]) -> Iterator[Path]:
    """A temporary file that gets its name only when it is full, if its file system allows that."""
    name = Path(tempfile.gettempdir(), f"planefix-{secrets.token_hex(8)}")
    try:
        try:
            descriptor = os.open(name.parent, os.O_TMPFILE | os.O_RDWR, 0o600)
        except OSError:
            descriptor = os.open(name, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o600)
        spool = Spool(origin, file=os.fdopen(descriptor, "r+b")).fill(content)
        if not name.exists():
            give_name(spool.file.fileno(), name)
        yield name
    finally:
        name.unlink(missing_ok=True)


def give_name(descriptor: int, name: Path) -> None:
    """To a file that was opened with O_TMPFILE."""
    folder = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(descriptor), name, src_dir_fd=folder, follow_symlinks=True)
    finally:
        os.close(folder)


def _too_large(path: Path, limit: int) -> InputError:
    size = f"{limit >> 30} GB" if limit >> 30 else f"{limit >> 20} MB"
    return InputError(f"{path}: larger than the limit of {size} for such a file")


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK_BYTES), b"")


@contextmanager
def own_pipes() -> Iterator[None]:
    """Pipes that are read meanwhile are read afresh, and their copies are dropped at the end."""
    token = _PIPES.set({})
    try:
        yield
    finally:
        _PIPES.reset(token)


def rereadable(path: Path, limit: int = sys.maxsize) -> Path:
    """Itself; or for a pipe, or `-` for standard input, a copy. Inputs are read more than once."""
    _PIPES.set(copies := _PIPES.get({}))
    if path not in copies:
        is_standard = str(path) == "-" and not path.exists()
        if not (is_standard or stat.S_ISFIFO(path.stat().st_mode)):
            return path
        with open(0 if is_standard else path, "rb", closefd=not is_standard) as pipe:
            copies[path] = Spool(path, limit).fill(chunks_of(pipe))
    return copies[path].path


def size_of(path: Path) -> int:
    return max(rereadable(path).stat().st_size, 1)


@contextmanager
def _opened(path: Path, limit: int) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file unpacked, and as it is stored."""
    try:
        with rereadable(path, limit).open("rb", buffering=_CHUNK_BYTES) as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise _too_large(path, limit)
            magic = file.read(4)
            file.seek(0)
            if magic[:3] == b"\x1f\x8b\x08":
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file)), file
            elif magic[:3] == b"BZh" and magic[3:].isdigit():
                yield bz2.BZ2File(file), file
            else:
                yield file, file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the compressed file is cut or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


@contextmanager
def open_input(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, with gzip or bzip2 undone."""
    with _opened(path, sys.maxsize) as (file, _):
        yield file


def read_chunks(
    path: Path, limit: int = MAX_TEXT_BYTES, tell: Callable[[float], object] = float
) -> Iterator[bytes]:
    """`tell` is given the share of the file that has been read."""
    with _opened(path, limit) as (file, stored):
        size, whole = 0, size_of(path)
        for chunk in chunks_of(file):
            if (size := size + len(chunk)) > limit:
                raise _too_large(path, limit)
            tell(min(stored.tell() / whole, 1.0))
            yield chunk


def read_bytes(path: Path, limit: int) -> bytes:
    return b"".join(read_chunks(path, limit))


def _wide_encoding(head: bytes) -> str | None:
    encoding, head = (
        next((name for mark, name in _MARKS if head.startswith(mark)), None),
        head[:200],
    )
    if encoding is None and len(head) >= 4 and head.count(0) >= len(head) * 0.45:
        return "utf-16-le" if head[0] else "utf-16-be"
    return encoding


def plain_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Text as an ASCII-compatible encoding with no byte-order mark, and LF line ends."""
    decoder, held = None, b""
    for number, chunk in enumerate(chunks):
        if number == 0 and (encoding := _wide_encoding(chunk)):
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        data = held + (decoder.decode(chunk).encode() if decoder else chunk)
        data = data if number else data.removeprefix(codecs.BOM_UTF8)
        # What these bytes mean depends on what follows them.
        whole = max(len(data.rstrip(b"\r\x1a")), len(data) - _CHUNK_BYTES)
        data, held = data[:whole], data[whole:]
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield data
    yield b"\n" * held.count(b"\r")


def narrowed(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Bytes as they are, unless a byte-order mark shows them to be wide text."""
    first = next(chunks := iter(chunks), b"")
    wide = any(first.startswith(mark) for mark, _ in _MARKS) and first[:200].count(0) > 80
    return (plain_chunks if wide else iter)(itertools.chain([first], chunks))


def plain_bytes(data: bytes) -> bytes:
    return b"".join(plain_chunks([data]))


def whole_records(
    path: Path, chunks: Iterable[bytes], cut: Callable[[bytes], int]
) -> Iterator[bytes]:
    """The same bytes, in pieces that end where `cut` says that the last record starts."""
    rest = b""
    for chunk in chunks:
        at = cut(rest := rest + chunk)
        if at > 0:
            yield rest[:at]
            rest = rest[at:]
        if len(rest) > MAX_RECORD_BYTES:
            raise InputError(f"{path}: a line or a record is longer than the limit of 4 MB")
    if rest:
        yield rest


def whole_lines(path: Path, chunks: Iterable[bytes]) -> Iterator[bytes]:
    return whole_records(path, chunks, lambda data: data.rfind(b"\n") + 1)


def as_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_text(path: Path, limit: int) -> str:
    return as_text(plain_bytes(read_bytes(path, limit)))
