"""When each output is due, and its bytes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from planefix.daemon.config.model import Config
from planefix.daemon.config.outputs import Output
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.ros_output import RosOutput
from planefix.daemon.pipeline.sampler import Sampler
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.state.records import MapOrigin
from planefix.drivers.outputs import nmea, pose
from planefix.drivers.outputs.geoid import Geoid
from planefix.drivers.outputs.local import dilutions
from planefix.drivers.outputs.mavlink import GpsInputEncoder
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.predictor import Pose, Predictor

Write = Callable[[bytes], object]

_GRID_NS = 10 * MILLISECOND  # NMEA has two decimals of seconds
_FALLBACK_NS = 100 * MILLISECOND  # between poses, when there are no samples to follow
_IMU_SILENT_NS = 150 * MILLISECOND  # longer than a batch
_STEP_BACK_NS = 2 * SECOND  # less than this, outputs wait for time to catch up
_GEOID_PATIENCE_NS = 2 * SECOND  # a receiver reports its value each second
_MAX_CATCH_UP_NS = 60 * SECOND  # a longer gap in a file is not filled with empty sentences


@dataclass
class _Sink:
    send: Callable[[Pose, nmea.Context], object]
    period_ns: int
    is_pose: bool  # else it follows the grid, and has heights above the sea
    last_ns: int = 0

    @classmethod
    def of(cls, output: Output, write: Write) -> "_Sink":
        if output.format == "pose":
            period_ns = round(SECOND / output.rate_hz) if output.rate_hz else 1
            return cls(
                lambda state, _: write(pose.encode(state, output.pose_version)), period_ns, True
            )
        period_ns = max(round(SECOND / (output.rate_hz or 10) / _GRID_NS), 1) * _GRID_NS
        encode: Callable[[Pose, nmea.Context], bytes] = (
            GpsInputEncoder(output.options()).encode
            if output.format == "mavlink"
            else partial(nmea.encode, options=output.options())
        )
        return cls(lambda state, context: write(encode(state, context)), period_ns, False)

    @property
    def grid_ns(self) -> int:
        """Its period whenever it does not follow the IMU's samples."""
        return max(self.period_ns, _FALLBACK_NS) if self.is_pose else self.period_ns

    def take(self, time_ns: int) -> bool:
        """Whether this time falls in a later period than the last one sent."""
        due = time_ns // self.period_ns > self.last_ns // self.period_ns
        if due or time_ns < self.last_ns - _STEP_BACK_NS:
            self.last_ns = time_ns
            return True
        return False


class Publisher:
    """Poses follow the IMU's samples. NMEA follows a grid of GPS time, whatever the sensors do."""

    def __init__(
        self,
        config: Config,
        outputs: list[tuple[Output, Write]],
        ros: RosOutput | None = None,
        samplers: Sequence[Sampler] = (),
        kind: type[Predictor] = Predictor,
    ) -> None:
        """`samplers` are given the same samples and results."""
        self.predictor, self._samplers = kind(config.settings(), config.output_xyz_m), samplers
        self._sinks, self._ros = [_Sink.of(output, write) for output, write in outputs], ros
        if ros:
            self._sinks.append(_Sink(partial(self._send_to_ros, ros), ros.period_ns, True))
        self._pose_sinks = [sink for sink in self._sinks if sink.is_pose]
        self._needs_height = len(self._pose_sinks) < len(self._sinks)
        self._geoid = Geoid(config.geoid_file) if config.geoid_file and self._needs_height else None
        self._receiver_undulation_m: float | None = None
        self._receiver_leap: LeapSeconds | None = None
        self._context = nmea.Context(LeapSeconds.from_table(0))
        self._imu_ns = self._first_ns = 0
        self._predicts = True
        self._height_problem: Fault | None = None

    @classmethod
    def unused(cls, config: Config) -> "Publisher":
        """For a run whose poses nobody asks for."""
        publisher = cls(config, [])
        publisher._predicts = False
        return publisher

    def problems(self) -> list[Fault]:
        found = self._ros.problems() if self._ros else []
        return [*found, self._height_problem] if self._height_problem else found

    def note(self, item: LeapSeconds | ReceiverPosition | MapOrigin) -> None:
        if isinstance(item, LeapSeconds):
            self._receiver_leap = item
        elif isinstance(item, ReceiverPosition):
            self._receiver_undulation_m = item.undulation_m
        elif self._ros:
            self._ros.note_origin(item)

    def correct(self, result: Result) -> None:
        self.predictor.correct(result.snapshot)
        for sampler in self._samplers:
            sampler.correct(result)
        if result.snapshot is None or not result.solutions or not self._needs_height:
            return
        solution = result.snapshot.solution
        latitude, longitude, _ = geodetic(solution.position_ecef)
        undulation_m = self._geoid.undulation_m(latitude, longitude) if self._geoid else None
        undulation_m = self._receiver_undulation_m if undulation_m is None else undulation_m
        self._height_problem = None
        self._first_ns = self._first_ns or solution.time_ns
        if undulation_m is None and solution.time_ns - self._first_ns > _GEOID_PATIENCE_NS:
            self._height_problem = Fault(Sensor.OUTPUT, Problem.NO_GEOID)
        d = solution.diagnostics
        self._context = nmea.Context(
            self._context.leap,
            undulation_m or 0.0,
            dilutions(solution)[0],
            d.base_age_s,
            d.base_identifier,
        )

    def add_imu(self, batch: ImuBatch) -> None:
        if self._predicts:
            self.buffer(batch)
            self.follow(batch)

    def buffer(self, batch: ImuBatch) -> None:
        for predictor in self.predictor, *(sampler.predictor for sampler in self._samplers):
            predictor.add(batch)

    def follow(self, batch: ImuBatch) -> None:
        """Send the poses of samples that have been buffered."""
        self._imu_ns = int(batch.time_ns[-1])
        for time_ns in batch.time_ns.tolist() if self._pose_sinks else ():
            # Half a millisecond's lead keeps jittering stamps in their own periods.
            self._send([o for o in self._pose_sinks if o.take(time_ns + MILLISECOND // 2)], time_ns)

    def advance(self, now_ns: int, catch_up: bool = False) -> None:
        """Live, only the newest due epoch is sent. From files, `catch_up` sends them all."""
        for sink in self._sinks:
            if sink.is_pose and abs(now_ns - self._imu_ns) < _IMU_SILENT_NS:
                continue
            period_ns = sink.grid_ns
            first_ns = due_ns = now_ns // period_ns * period_ns
            if catch_up and 0 < due_ns - sink.last_ns < _MAX_CATCH_UP_NS:
                first_ns = (sink.last_ns // period_ns + 1) * period_ns
            for time_ns in range(first_ns, due_ns + 1, period_ns):
                if sink.take(time_ns):
                    self._send([sink], time_ns)

    def until_due_ns(self, now_ns: int) -> int:
        """How soon `advance` may have something to send."""
        return min((sink.grid_ns - now_ns % sink.grid_ns for sink in self._sinks), default=SECOND)

    def idle(self, elapsed_ns: int) -> None:
        """Keep the rate while GPS time is unknown."""
        for sink in self._sinks:
            if not sink.is_pose and sink.take(elapsed_ns):
                sink.send(Pose.unknown(0), self._context)

    def _send(self, sinks: list[_Sink], time_ns: int) -> None:
        if not sinks:
            return
        state, context = self.predictor.pose(time_ns), self._context
        if not sinks[0].is_pose:
            context = replace(context, leap=self._leap(time_ns))
        for sink in sinks:
            sink.send(state, context)

    def _leap(self, time_ns: int) -> LeapSeconds:
        return self._receiver_leap or LeapSeconds.from_table(time_ns)

    def _send_to_ros(self, ros: RosOutput, state: Pose, _: nmea.Context) -> None:
        ros.send(state, self.predictor, self._leap(state.time_ns))
