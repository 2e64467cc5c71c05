"""A small HTTP server: GET only, a few routes, and firm limits."""

import asyncio
import base64
import contextlib
import hashlib
import json
import re
from importlib.resources import files

from planefix.daemon.config.outputs import StatusServer
from planefix.daemon.status.board import Board
from planefix.drivers.common.faults import Problem
from planefix.drivers.transports.link import describe
from planefix.fusion.faults import Fault, Sensor

MAX_CLIENTS = 16  # at once, so that the page cannot load the daemon
MAX_REQUEST_BYTES = 8192  # a browser's request is far shorter
_TIMEOUT_S = 5.0  # for one request and its reply
_RETRY_S = 5.0  # between attempts to bind
_LOCAL_HOST = re.compile(rb"\r\nhost: *(localhost|127\.[\d.]+|\[::1\])(:\d+)? *\r\n", re.IGNORECASE)
_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"


def page(title: str, script: str, data: str = "null") -> str:
    """One self-contained page, whose policy lets no script run but its own."""
    assets = files("planefix.daemon.status.web")
    code = "\n".join(assets.joinpath(name).read_text("utf-8") for name in ("views.js", script))
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    parts = {"TITLE": title, "DIGEST": digest, "CODE": code, "DATA": data.replace("<", "\\u003c")}
    return re.sub(
        r"%([A-Z]+)%", lambda m: parts[m[1]], assets.joinpath("page.html").read_text("utf-8")
    )


class WebServer:
    def __init__(self, settings: StatusServer, board: Board) -> None:
        self._settings, self._board = settings, board
        self._page, self._clients = page("planefix", "live.js").encode(), 0
        self.problem: Fault | None = None

    async def run(self) -> None:
        host, port = str(self._settings.listen), self._settings.port
        while True:
            try:
                server = await asyncio.start_server(
                    self._serve, host, port, limit=MAX_REQUEST_BYTES
                )
                break
            except OSError as error:
                self.problem = Fault.of(
                    Sensor.HOST,
                    Problem.STATUS_PORT,
                    address=f"{host}:{port}",
                    cause=describe(error),
                )
                await asyncio.sleep(_RETRY_S)
        self.problem = None
        with contextlib.closing(server):
            await asyncio.Event().wait()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                status, kind, body = "503 Service Unavailable", _TEXT, b"too many clients\n"
                try:
                    if self._clients <= MAX_CLIENTS:
                        status, kind, body = self._answer(await reader.readuntil(b"\r\n\r\n"))
                except asyncio.LimitOverrunError:
                    status, body = "431 Request Header Fields Too Large", b"the limit is 8 kB\n"
                head = [
                    f"HTTP/1.1 {status}",
                    f"Content-Type: {kind}",
                    f"Content-Length: {len(body)}",
                ]
                head += [
                    "Cache-Control: no-store",
                    "X-Content-Type-Options: nosniff",
                    "Connection: close",
                ]
                writer.write("\r\n".join([*head, "", ""]).encode() + body)
                writer.close()
                await writer.wait_closed()
        except (OSError, EOFError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            self._clients -= 1

    def _answer(self, request: bytes) -> tuple[str, str, bytes]:
        method, target, *_ = *request.split(b" ", 2), b""
        board = self._board
        # A web page elsewhere could otherwise point its own name at loopback and read the position.
        if (
            self._settings.listen.is_loopback
            and b"\r\nhost:" in request.lower()
            and not _LOCAL_HOST.search(request)
        ):
            return "403 Forbidden", _TEXT, b"use localhost or 127.0.0.1\n"
        if method != b"GET":
            return "405 Method Not Allowed", _TEXT, b"read-only\n"
        match target.partition(b"?")[0]:
            case b"/":
                return "200 OK", "text/html; charset=utf-8", self._page
            case b"/status.json":
                return "200 OK", _JSON, json.dumps(board.summary()).encode()
            case b"/view.json":
                return "200 OK", _JSON, json.dumps(board.view()).encode()
            case b"/metrics":
                return "200 OK", "text/plain; version=0.0.4; charset=utf-8", board.metrics()
            case b"/healthz":
                return (
                    "200 OK" if board.progressing else "503 Service Unavailable",
                    _TEXT,
                    f"{board.line()}\n".encode(),
                )
        return "404 Not Found", _TEXT, b"not found\n"
