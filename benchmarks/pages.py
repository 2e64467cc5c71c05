"""Writes measured tables into the docs, between a pair of markers."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import structlog

DOCS = Path(__file__).resolve().parents[1] / "docs"
README = "../README.md"  # as a page of DOCS


def markdown(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows)
    )


def publish(page: str, name: str, text: str) -> None:
    print(f"\n{text}", flush=True)
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    head, _, rest = (DOCS / page).read_text().partition(start)
    (DOCS / page).write_text(f"{head}{start}{text}\n{rest[rest.index(end) :]}")


def quieten() -> None:
    """Leave the terminal to the tables."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("error"))


def hardware() -> str:
    found = re.search(r"model name\s*: (.*)", info := Path("/proc/cpuinfo").read_text())
    cores = len(re.findall(r"^processor", info, re.MULTILINE))
    return f"{found[1] if found else platform.machine()}, {cores} cores, Python {platform.python_version()}"
