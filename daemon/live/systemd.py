"""The notify protocol."""

import contextlib
import os
import socket

from planefix.drivers.common.errors import printable


def notify(**fields: object) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        message = "\n".join(
            f"{name}={printable(str(value), 300)}" for name, value in fields.items()
        )
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as link:
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
