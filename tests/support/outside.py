"""Reference material and independent programs. A test that lacks one skips, or in CI fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.reference import SHARED

ROOT = Path(__file__).parents[2]


def lacking(what):
    (pytest.fail if os.environ.get("PLANEFIX_NO_SKIPS") else pytest.skip)(f"needs {what}")


def shared(relative):
    if not (SHARED / relative).exists():
        lacking(f"{relative} from the reference material (../shared or $PLANEFIX_SHARED)")
    return SHARED / relative


def data(relative):
    return shared(f"data/{relative}")


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or lacking(name)


def planefix(*arguments, **options):
    command = [sys.executable, "-m", "planefix", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=280, **options)


def convbin(path, kind, folder, *options):
    obs, nav = folder / "convbin.obs", folder / "convbin.nav"
    command = [program("convbin"), "-r", kind, "-v", "3.04", "-od", "-os", "-f", "6", *options]
    subprocess.run([*command, "-o", obs, "-n", nav, path], check=True, capture_output=True)
    return obs, nav
