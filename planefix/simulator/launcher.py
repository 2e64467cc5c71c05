"""The real daemon as a child process, watched through systemd's notify protocol."""

import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import yaml

_START_S = 300.0  # for the daemon to compile its kernels on a slow computer


class Daemon:
    def __init__(
        self,
        folder: Path,
        config: dict[str, Any],
        *arguments: str,
        environment: dict[str, str] | None = None,
    ) -> None:
        """`arguments` start with the command, `run` or `record`."""
        self.log_path, self.config_path = folder / "daemon.log", folder / "planefix.yaml"
        self.config_path.write_text(yaml.safe_dump(config, sort_keys=False))
        self.notices: list[tuple[float, str]] = []
        self._socket, name = (
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM),
            f"planefix-{secrets.token_hex(8)}",
        )
        self._socket.bind(f"\0{name}")
        self._ready, self.started = threading.Event(), time.monotonic()
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "planefix",
                    *arguments,
                    "--config",
                    str(self.config_path),
                ],
                stdin=subprocess.DEVNULL,
                stderr=log,
                env=os.environ | {"NOTIFY_SOCKET": f"@{name}"} | (environment or {}),
            )
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self._socket:
            self._socket.settimeout(0.5)
            while True:
                try:
                    self.notices.append(
                        (time.monotonic(), notice := self._socket.recv(4096).decode())
                    )
                    if "READY=1" in notice:
                        self._ready.set()
                except TimeoutError:
                    if self.process.poll() is not None:
                        return

    def wait_until_ready(self) -> None:
        while not self._ready.wait(0.01):
            if self.process.poll() is not None or time.monotonic() - self.started > _START_S:
                raise RuntimeError(
                    f"the daemon did not start: {self.log_path.read_text().strip()[-500:]}"
                )

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(10)
        finally:
            self.process.kill()
