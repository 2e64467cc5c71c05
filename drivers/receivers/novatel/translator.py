"""ASCII logs, RANGECMP2 and RANGECMP4 as plain binary logs, through the maker's own library.

It runs in a process of its own, since a malformed log with a valid checksum can crash it.
"""

import importlib.util
import socket
import subprocess
import sys
import weakref

from planefix.drivers.receivers.novatel.frames import MAX_LINE_BYTES

_STALE_NS = 5_000_000_000  # after a gap, a RANGECMP4 could be added to the wrong reference
_PATIENCE_S = 1.0  # for one log; a process that takes longer has hung
_START_S = 20.0  # for the process to load its database
_FREE_CRASHES = 3  # restarts are limited, since each holds up the other sensors
_LOGS_A_CRASH = 500  # earn one more restart
_KEEP, _FORGET = b"k", b"f"


def _stop(process: subprocess.Popen[bytes], channel: socket.socket) -> None:
    channel.close()
    process.kill()
    process.wait()


class Translator:
    """Raises ImportError without the library. One serves one stream, since RANGECMP4 has state."""

    def __init__(self) -> None:
        if importlib.util.find_spec("novatel_edie") is None:
            raise ImportError
        self._channel: socket.socket | None = None
        self._last_ns = self._logs = self._crashes = 0

    def _start(self) -> socket.socket:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._stop = weakref.finalize(self, _stop, process, ours)
        ours.settimeout(_START_S)
        return ours

    def binary(self, frame: bytes, packed_ns: int | None) -> bytes:
        """`packed_ns` is the time of a compressed range log."""
        stale = packed_ns is not None and not 0 <= packed_ns - self._last_ns <= _STALE_NS
        self._last_ns, self._logs, found = packed_ns or self._last_ns, self._logs + 1, b""
        if self._crashes < _FREE_CRASHES + self._logs // _LOGS_A_CRASH:
            self._channel = self._channel or self._start()
            try:
                self._channel.send((_FORGET if stale else _KEEP) + frame)
                found = self._channel.recv(2 * MAX_LINE_BYTES)
                self._channel.settimeout(_PATIENCE_S)
            except OSError:
                pass
            if not found:
                self._stop()
                self._channel, self._crashes = None, self._crashes + 1
        if len(found) < 2:
            raise ValueError("a log does not fit its definition")
        return found[1:]


def _serve() -> None:
    import novatel_edie
    from novatel_edie import oem

    novatel_edie.disable_internal_logging()
    channel, parser = socket.socket(fileno=0), None
    while request := channel.recv(2 * MAX_LINE_BYTES):
        if parser is None or request.startswith(_FORGET):
            parser = oem.Parser()
            parser.decompress_range_cmp = True
        try:
            parser.write(request[1:])
            found = [bytes(m.to_binary().message) for m in parser if isinstance(m, oem.Message)]
        except Exception:  # it raises whatever its C++ does
            found, parser = [], None
        channel.send(_KEEP + b"".join(found[:1]))


if __name__ == "__main__":
    _serve()
