"""Opening files as people store them: compressed, and in any common encoding or line ending."""

import bz2
import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from drivers.errors import InputError

MAX_TEXT_BYTES = 1 << 30
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@contextmanager
def open_input(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, with gzip or bzip2 undone."""
    try:
        with path.open("rb", buffering=1 << 18) as file:
            magic = file.read(4)
            file.seek(0)
            if magic[:3] == b"\x1f\x8b\x08":
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
            elif magic[:3] == b"BZh" and magic[3:].isdigit():
                yield bz2.BZ2File(file)
            else:
                yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the compressed file is cut or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    with open_input(path) as file:
        parts, size = [], 0
        while size <= limit and (part := file.read(min(limit + 1, 1 << 24))):
            parts.append(part)
            size += len(part)
    if size > limit:
        raise InputError(f"{path}: larger than the limit of {limit >> 20} MB for such a file")
    return b"".join(parts)


def plain_bytes(data: bytes) -> bytes:
    """Text as an ASCII-compatible encoding with no byte-order mark, and LF line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and len(head) >= 4 and head.count(0) >= len(head) * 0.45:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    if encoding:
        data = data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    data = plain_bytes(read_bytes(path, limit))
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
