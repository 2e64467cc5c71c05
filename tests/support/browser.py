"""Pages as Chromium shows them."""

import os
import subprocess

from tests.support.outside import program

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run"
_FLAGS += " --disable-background-networking --disable-component-update --disable-sync"


def rendered(url, folder):
    command = [
        program("chromium"),
        *_FLAGS.split(),
        f"--user-data-dir={folder}/browser",
        "--virtual-time-budget=900",
    ]
    command += [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    page = subprocess.run(
        [*command, "--dump-dom", url], capture_output=True, text=True, timeout=120
    ).stdout
    return page.partition("<script")[0]
