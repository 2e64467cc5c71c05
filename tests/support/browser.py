"""Pages as Chromium shows them."""

import json
import os
import select
import subprocess
import time

from tests.support.outside import program

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run"
_FLAGS += " --disable-background-networking --disable-component-update --disable-sync"


def _command(folder):
    return [
        program("chromium"),
        *_FLAGS.split(),
        f"--user-data-dir={folder}/browser",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]


def rendered(url, folder):
    command = [*_command(folder), "--virtual-time-budget=900"]
    page = subprocess.run(
        [*command, "--dump-dom", url], capture_output=True, text=True, timeout=120
    ).stdout
    return page.partition("<script")[0]


class Browser:
    """One page in real time, through the DevTools protocol on a pair of pipes."""

    def __init__(self, url, folder, width=390):
        (theirs_in, out), (incoming, theirs_out) = os.pipe(), os.pipe()
        shell = f'exec "$@" 3</dev/fd/{theirs_in} 4>/dev/fd/{theirs_out}'
        self._process = subprocess.Popen(
            ["sh", "-c", shell, "sh", *_command(folder), "--remote-debugging-pipe"],
            pass_fds=(theirs_in, theirs_out),
            stderr=subprocess.DEVNULL,
        )
        os.close(theirs_in), os.close(theirs_out)
        self._pipes, self._rest, self._session, self._count = (out, incoming), b"", {}, 0
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        size = {"width": width, "height": 844, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Page.navigate", url=url)

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params} | self._session
        os.write(self._pipes[0], json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self._rest:
                assert select.select(self._pipes[1:], [], [], 60)[0], "Chromium does not answer"
                data = os.read(self._pipes[1], 1 << 20)
                assert data, "Chromium has gone"
                self._rest += data
            message, _, self._rest = self._rest.partition(b"\0")
            if (reply := json.loads(message)).get("id") == self._count:
                return reply.get("result", {})

    def value(self, expression):
        found = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return found.get("result", {}).get("value")

    def text(self, selector):
        return self.value(f"document.querySelector({selector!r})?.innerText") or ""

    def wait_for(self, selector):
        deadline = time.monotonic() + 60
        while not self.text(selector):
            assert time.monotonic() < deadline, selector
            time.sleep(0.05)

    def close(self):
        self._process.kill()
        self._process.wait()
        for pipe in self._pipes:
            os.close(pipe)
