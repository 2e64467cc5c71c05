"""The fusion process: jobs in and results out over a socket, until the daemon closes it."""

import contextlib
import gc
import socket
import sys

from planefix.daemon.live.warmup import warm_up_fusion
from planefix.daemon.live.worker_link import messages_from, pack
from planefix.daemon.pipeline.jobs import Fuser


def serve(connection: socket.socket) -> None:
    warm_up_fusion()
    gc.freeze()
    connection.sendall(pack(None))
    fuser = None
    for message in messages_from(connection):
        if fuser is None:
            fuser = Fuser(*message)
        else:
            connection.sendall(pack(fuser.run(message)))


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError, EOFError):
        serve(socket.socket(fileno=int(sys.argv[1])))
