"""One stretch's backward run, in this process or beside it. The result is the same either way."""

import os
import pickle
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.smoothing.backward import Kept, Key, Task, run_backwards
from planefix.daemon.smoothing.spool import ObjectSpool
from planefix.daemon.starting import start_module
from planefix.drivers.containers.files import temporary_room_bytes
from planefix.fusion.smoothing.two_filter import StateEstimate

Estimates = ObjectSpool[tuple[Key, StateEstimate]]  # last first
_ROOM_TIMES = 4  # of a stretch's size, since the next one may be three times as long


class Instant(NamedTuple):
    """An epoch or a tick, as the forward estimator left it."""

    key: Key
    reports: bool
    estimate: StateEstimate | None


class Step(NamedTuple):
    """One job."""

    time_ns: int
    items: list[Kept]
    instants: list[Instant]
    result: Result


def _fill(
    found: Estimates, steps: ObjectSpool[Step], task: Task, tell: Callable[[int], object]
) -> Estimates:
    def last_first() -> Iterator[tuple[int, list[Kept]]]:
        for step in reversed(steps):
            yield step.time_ns, step.items
            tell(1)

    for entry in run_backwards(last_first(), task):
        found.append(entry)
    return found


def _stop(process: "subprocess.Popen[bytes]") -> None:
    with process:
        process.kill()


class BackwardRun:
    def __init__(self, steps: ObjectSpool[Step], task: Task) -> None:
        self.steps, self._task = steps, task
        self._beside: tuple[subprocess.Popen[bytes], Estimates] | None = None

    def start_beside(self) -> bool:
        """Start it in a process of its own, if there is a second core and room for a second stretch."""
        if (
            len(os.sched_getaffinity(0)) < 2
            or temporary_room_bytes() < _ROOM_TIMES * self.steps.size
        ):
            return False
        found = Estimates()
        with tempfile.TemporaryFile() as request:
            pickle.dump((self.steps.ends, self._task), request)
            request.seek(0)
            streams = {"stdin": request, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            process = start_module(__package__, [self.steps.shared(), found.shared()], **streams)
        self._beside = process, found
        weakref.finalize(self, _stop, process)
        return True

    def estimates(self, tell: Callable[[int], object]) -> Estimates:
        """`tell` is given the count of steps as they are done. A run that has failed in its own
        process is repeated here, where its error can be raised.
        """
        if self._beside:
            process, found = self._beside
            answer, _ = process.communicate()
            if process.returncode == 0:
                found.ends = pickle.loads(answer)
                tell(len(self.steps))
                return found
        return _fill(Estimates(), self.steps, self._task, tell)


def serve(steps_descriptor: int, found_descriptor: int) -> None:
    """The other process's end of `start_beside`. It stops early if its parent has gone."""
    (ends, task), parent = pickle.load(sys.stdin.buffer), os.getppid()
    steps, found = ObjectSpool[Step](steps_descriptor, ends), Estimates(found_descriptor)
    _fill(found, steps, task, lambda _: os.getppid() == parent or sys.exit(1)).shared()
    pickle.dump(found.ends, sys.stdout.buffer)
