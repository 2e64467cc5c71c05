"""RINEX in zip, compress or Hatanaka form, unpacked once into a temporary file."""

import importlib.resources
import subprocess
import tempfile
import zipfile
from pathlib import Path

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import (
    MAX_TEXT_BYTES,
    Spool,
    chunks_of,
    open_input,
    plain_bytes,
    plain_chunks,
    read_chunks,
)

_COMPRESS, _ZIP = b"\x1f\x9d", b"PK\x03\x04"
ARCHIVES = _COMPRESS, _ZIP
_WARNED = 2  # crx2rnx's exit status when it has gone on


def _head(path: Path) -> bytes:
    with open_input(path) as file:
        return file.read(400)


def _extract(path: Path, is_zip: bool) -> Spool:
    import ncompress

    spool = Spool(path, MAX_TEXT_BYTES)
    with open_input(path) as file:
        if not is_zip:
            ncompress.decompress(file, spool)
            return spool.fill([])
        with zipfile.ZipFile(file) as archive:
            if len(names := archive.namelist()) != 1:
                raise ValueError(f"the archive has {len(names)} files, not one")
            with archive.open(names[0]) as member:
                return spool.fill(chunks_of(member))


def _restore(path: Path, compact: Path) -> Spool:
    """The library's own call would hold the whole file, so its program is run directly."""
    plain = Spool(path).fill(plain_chunks(read_chunks(compact)))
    program = importlib.resources.files("hatanaka.bin") / "crx2rnx"
    with plain.path.open("rb") as source, tempfile.TemporaryFile() as log:
        with subprocess.Popen(
            [str(program), "-"], stdin=source, stdout=subprocess.PIPE, stderr=log
        ) as child:
            assert child.stdout
            spool = Spool(path, MAX_TEXT_BYTES).fill(chunks_of(child.stdout))
        if child.returncode not in (0, _WARNED):
            log.seek(0)
            raise ValueError(" ".join(log.read(300).decode("latin-1").split()))
    return spool


def unpack(path: Path) -> Spool | None:
    """None for a file that can be read as it is."""
    spool, head = None, _head(path)
    try:
        if head.startswith(ARCHIVES):
            spool = _extract(path, head.startswith(_ZIP))
            head = _head(spool.path)
        if b"CRINEX VERS" in plain_bytes(head)[:100]:
            spool = _restore(path, spool.path if spool else path)
    except InputError:
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{path}: cannot be unpacked as RINEX: {printable(str(error))}") from None
    return spool
