"""The error that the user can mend."""

import sys
from pathlib import Path


class InputError(Exception):
    """A bad argument, config or input file. The message is one line that names the cause."""


def printable(text: str | bytes, limit: int = 120) -> str:
    """Outside text made safe for one line of a log or a terminal."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "replace")
    return "".join(c if c.isprintable() else "?" for c in text[:limit])


def install_line(extra: str) -> str:
    """Of an optional library, for the environment that is running."""
    pip = Path(sys.prefix, "bin", "pip") if sys.prefix != sys.base_prefix else "pip"
    return f"{pip} install 'planefix[{extra}]'"
