"""The notify protocol, and logging in the form that the journal understands."""

import contextlib
import os
import socket
import sys
from collections.abc import MutableMapping
from datetime import UTC, datetime
from typing import Any

import structlog

from drivers.errors import printable

_PRIORITY = {"critical": 2, "error": 3, "warning": 4, "info": 6, "debug": 7}


def notify(**fields: object) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        message = "\n".join(
            f"{name}={printable(str(value), 300)}" for name, value in fields.items()
        )
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as link:
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


class _Stderr:
    """Looks the stream up each time, since a progress bar replaces it."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = msg


def _stderr_is_journal() -> bool:
    with contextlib.suppress(OSError):
        stat = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stat.st_dev}:{stat.st_ino}"
    return False


def set_up_logging(with_time: bool = False, muted: str = "") -> None:
    journal = _stderr_is_journal()

    def render(_: object, level: str, entry: MutableMapping[str, Any]) -> str:
        if entry["event"] == muted:
            raise structlog.DropEvent
        text = " ".join(
            [str(entry.pop("event")), *(f"{name}={value}" for name, value in entry.items())]
        )
        stamp = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z " if with_time else ""
        return (f"<{_PRIORITY[level]}>" if journal else f"{stamp}{level}: ") + printable(text, 2000)

    structlog.configure(processors=[render], logger_factory=lambda *_: _Stderr())
