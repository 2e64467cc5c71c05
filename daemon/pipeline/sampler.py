"""The track of any point of the vehicle, at any times."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from planefix.daemon.pipeline.jobs import Result
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.faults import Reason
from planefix.fusion.predictor import Pose, Predictor
from planefix.fusion.smoothing.interpolation import Interpolator
from planefix.fusion.solution import Diagnostics, Kinematics, Snapshot, Solution, Status

_LONGEST_GAP_NS = 120 * SECOND  # no pose reaches further from a state, so a grid skips the rest


def as_solution(
    pose: Pose, diagnostics: Diagnostics, kinematics: Kinematics | None = None
) -> Solution:
    """`diagnostics` are the newest epoch's."""
    reason = (
        None if pose.status >= Status.CONVERGED else diagnostics.reason or Reason.BOUND_HAS_GROWN
    )
    return Solution(
        time_ns=pose.time_ns,
        position_ecef=pose.position_ecef,
        velocity_ecef=pose.velocity_ecef,
        covariance_ecef=pose.position_covariance,
        status=pose.status,
        mode=pose.mode,
        resets=pose.resets,
        ecef_from_body=pose.ecef_from_body,
        diagnostics=replace(diagnostics, reason=None if pose.status == Status.NONE else reason),
        protection=pose.protection,
        kinematics=kinematics,
    )


class Sampler:
    """Gives a solution at each epoch, unless it has a rate or marks.

    A rate's times are whole milliseconds of GPS time. Each mark gets a solution, with a position or not.
    """

    def __init__(
        self, predictor: Predictor, rate_hz: float | None = None, marks_ns: deque[int] | None = None
    ) -> None:
        self.predictor, self._rate_hz, self._marks_ns = predictor, rate_hz, marks_ns
        self._solutions: list[Solution] = []
        self._last_ns = 0

    def take(self) -> list[Solution]:
        found, self._solutions = self._solutions, []
        return found

    def correct(self, result: Result) -> None:
        """The IMU's samples up to the result's time must be in the predictor."""
        predictor, new = self.predictor, result.snapshot
        if new and isinstance(predictor, Interpolator):
            predictor.foresee(new)
        if new:
            self._sample_until(new.time_ns)
        predictor.correct(new)
        if self._rate_hz is None and self._marks_ns is None:
            for solution in result.solutions:
                self._sample(solution.time_ns, solution.diagnostics)

    def finish(self) -> None:
        if snapshot := self.predictor.snapshot:
            self._sample_until(snapshot.time_ns + 1)

    def _sample_until(self, end_ns: int) -> None:
        old = self.predictor.snapshot
        for time_ns in self._times(old, end_ns):
            self._sample(time_ns, old.solution.diagnostics if old else Diagnostics())

    def _times(self, old: Snapshot | None, end_ns: int) -> Iterator[int]:
        while self._marks_ns and self._marks_ns[0] < end_ns:
            yield self._marks_ns.popleft()
        if not (old and self._rate_hz):
            return
        step_ms, end_ns = 1000 / self._rate_hz, min(end_ns, old.time_ns + _LONGEST_GAP_NS)
        first = math.floor(old.time_ns / MILLISECOND / step_ms)
        for k in range(first, math.ceil(end_ns / MILLISECOND / step_ms) + 1):
            if old.time_ns <= (time_ns := round(k * step_ms) * MILLISECOND) < end_ns:
                yield time_ns

    def _sample(self, time_ns: int, diagnostics: Diagnostics) -> None:
        pose, kinematics = self.predictor.pose(time_ns), None
        if pose.status != Status.NONE:
            motion = self.predictor.motion(self._last_ns, pose)
            rates = (motion.force_mps2, motion.rate_rps) if motion else (None, None)
            kinematics = Kinematics(pose.velocity_covariance, pose.attitude_covariance, *rates)
        if kinematics or self._marks_ns is not None:
            self._solutions.append(as_solution(pose, diagnostics, kinematics))
        self._last_ns = time_ns
