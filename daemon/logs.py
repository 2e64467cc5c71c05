"""The log: its form, which the journal understands, and faults that cannot flood it."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import MutableMapping
from datetime import UTC, datetime
from typing import Any

import structlog

from planefix.daemon.starting import COMPILING
from planefix.drivers.common.errors import printable
from planefix.drivers.messages import words
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import when_compiling
from planefix.fusion.faults import Fault

log = structlog.get_logger()

_PRIORITY = {"critical": 2, "error": 3, "warning": 4, "info": 6, "debug": 7}
_REPEAT_NS = 30 * SECOND  # a fault that comes back sooner is only counted
_MOST_PER_SOURCE = 6  # different messages in that time
_HIDES = {
    "rover": ("rover.", "imu", "late"),
    "lidar": ("lidar.",),
    "worker": ("fusion.", "mounting."),
}
_GRAVE_SOURCES = ("capture", "worker")


class _Stderr:
    """Looks the stream up each time, since a progress bar replaces it."""

    def msg(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = msg


def _stderr_is_journal() -> bool:
    with contextlib.suppress(OSError):
        stat = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stat.st_dev}:{stat.st_ino}"
    return False


def _tell_compiling() -> None:
    log.info(COMPILING)


def set_up_logging(with_time: bool = False, muted: bool = False) -> None:
    journal = _stderr_is_journal()

    def render(_: object, level: str, entry: MutableMapping[str, Any]) -> str:
        if muted:
            raise structlog.DropEvent
        text = " ".join(
            [str(entry.pop("event")), *(f"{name}={value}" for name, value in entry.items())]
        )
        stamp = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z " if with_time else ""
        return (f"<{_PRIORITY[level]}>" if journal else f"{stamp}{level}: ") + printable(text, 2000)

    structlog.configure(processors=[render], logger_factory=lambda *_: _Stderr())
    when_compiling(_tell_compiling)


def log_fault(fault: Fault, grave: bool = False, **fields: object) -> None:
    """The only writer of warnings and errors, so that each is in the table of messages."""
    if structlog.is_configured():  # else it would print into a program that has called the API
        (log.error if grave else log.warning)(words(fault), **fields)


def log_info(event: str, **fields: object) -> None:
    if structlog.is_configured():
        log.info(event, **fields)


class ProblemLog:
    """Each problem once when it starts and once when it ends; repeats are counted instead."""

    def __init__(self) -> None:
        self._shown: set[tuple[str, Fault]] = set()
        self._previous: list[tuple[str, Fault]] = []
        self._logged_ns: dict[tuple[str, Fault], int] = {}
        self._repeats: Counter[str] = Counter()

    def update(self, problems: list[tuple[str, Fault]], now_ns: int) -> None:
        """Each problem comes with the name of its source."""
        self._logged_ns = {k: t for k, t in self._logged_ns.items() if now_ns - t < _REPEAT_NS}
        for problem in problems:
            source, fault = problem
            if problem in self._shown:
                continue
            recent = sum(other == source for other, _ in self._logged_ns)
            if problem in self._logged_ns or recent >= _MOST_PER_SOURCE:
                self._repeats[source] += problem not in self._previous
                continue
            self._shown = {p for p in self._shown if p[0] != source or p in problems} | {problem}
            self._logged_ns[problem] = now_ns
            repeats = {"repeats": count} if (count := self._repeats.pop(source, 0)) else {}
            log_fault(fault, source in _GRAVE_SOURCES, source=source, **repeats)
        ailing = {source for source, _ in problems}
        # What is not reported while the one that it depends on is down has not recovered.
        hidden = tuple(prefix for source in ailing for prefix in _HIDES.get(source, ()))
        ailing |= {source for source, _ in self._shown if source.startswith(hidden)}
        for source in sorted({source for source, _ in self._shown} - ailing):
            log.info("recovered", source=source)
        self._shown = {problem for problem in self._shown if problem[0] in ailing}
        self._previous = problems
