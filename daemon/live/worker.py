"""The fusion process: jobs in and results out over a socket, until the daemon closes it."""

import contextlib
import socket
import sys

from planefix.daemon.compiling.helpers import compiling_on_other_cores
from planefix.daemon.live.warmup import warm_up_fusion
from planefix.daemon.live.worker_link import messages_from, pack
from planefix.daemon.pipeline.jobs import Fuser
from planefix.daemon.starting import COMPILING, collecting_nothing
from planefix.fusion.common.jit import when_compiling


def serve(connection: socket.socket) -> None:
    messages = messages_from(connection)
    when_compiling(lambda: print(COMPILING, file=sys.stderr, flush=True))
    scans, clouds = next(messages)
    with collecting_nothing(), compiling_on_other_cores(with_lidar=scans):
        warm_up_fusion(scans, clouds)
    connection.sendall(pack(None))
    fuser = Fuser(*next(messages))
    for job in messages:
        connection.sendall(pack(fuser.run(job)))


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError, EOFError, StopIteration):
        serve(socket.socket(fileno=int(sys.argv[1])))
