"""What is wrong with the sensors, judged twice a second of the source's own time."""

import itertools
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.settings import Mode

REVIEW_NS = SECOND // 2  # between reviews of the sensors' health
_SILENT_NS = 2 * SECOND  # longer than any sensor's own pauses
_BASE_SILENT_NS = 10 * SECOND  # a mobile link stalls for less without harm
_SLOWEST_BASE_NS = 65 * SECOND  # archives hold an epoch every 30 or 60 s
_HEADING_NS = 30 * SECOND  # a street or a bridge takes the fixed heading away for less
_STATION_PATIENCE_NS = 3 * SECOND  # a caster usually sends the position at once
_DAMAGED_PER_S = 1.0  # opening a port in mid-frame costs one
_DISORDERED_PER_S = 10.0  # a few packets swap places on any network
# A base's other faults are its operator's concern, or show as its silence.
_OF_THE_BASE = Problem.SECOND_STATION, Notice.STAMPS_WRONG, Notice.FILE_DAMAGED
_RATED = (Sensor.ROVER, "bad_frames"), (Sensor.LIDAR, "duplicates"), (Sensor.LIDAR, "late")


@dataclass(frozen=True)
class Expected:
    """The sensors whose silence is a fault."""

    rover_interval_s: float | None
    imu: bool
    base: bool
    lidar: bool
    lidar_address: str = ""  # if it is not a file
    wheels: bool = False
    heading: bool = False
    base_interval_s: float = 0.0  # if it is known beforehand

    @classmethod
    def of(cls, config: Config) -> "Expected":
        return cls(
            rover_interval_s=1 / config.rover.rate_hz if config.rover else None,
            imu=config.fusion.mode != Mode.R,
            base=config.base is not None,
            lidar=config.lidar is not None,
            lidar_address=f"UDP {config.lidar.listen}:{config.lidar.msop_port}"
            if config.lidar and config.lidar.source == "udp"
            else "",
            wheels=config.wheels is not None,
            heading=config.mounting.baseline.xyz is not None,
        )


class HealthMonitor:
    def __init__(self, expected: Expected, frontend: Frontend) -> None:
        self._expected, self._frontend = expected, frontend
        self._history: deque[tuple[int, Counter[str]]] = deque(maxlen=9)
        self._start_ns: int | None = None
        self._base_times_ns: deque[int] = deque(maxlen=4)
        self._told: Fault | None = None
        self._first_base_ns = self._now_ns = 0

    def skipped(self) -> Counter[str]:
        """Damage and losses so far, by source and kind."""
        sources = self._frontend.sources.items()
        return +Counter({f"{s}_{kind}": n for s, own in sources for kind, n in own.damage.items()})

    def sensors(self, now_ns: int) -> dict[str, dict[str, float | None]]:
        expected, measured_ns = self._expected, self._frontend.measured_ns
        rover = expected.rover_interval_s
        shown = {"rover": rover, "imu": rover, "base": expected.base, "lidar": expected.lidar}
        shown |= {"wheels": expected.wheels, "heading": expected.heading}
        ages_ns = {name: now_ns - time_ns for name, time_ns in measured_ns.items()}
        # Corrections are as old as their own time says, however lately they came.
        if Sensor.BASE in ages_ns and (time_ns := self._frontend.time_at(now_ns)):
            ages_ns[Sensor.BASE] = max(time_ns - self._frontend.base_epoch_ns, ages_ns[Sensor.BASE])
        return {
            name: {
                "rate_hz": round(self._rate(name), 1),
                "age_s": round(ages_ns[name] / SECOND, 2) if name in ages_ns else None,
            }
            for name, present in shown.items()
            if present
        }

    def review(self, now_ns: int) -> list[Fault]:
        frontend, self._now_ns = self._frontend, now_ns
        self._start_ns = now_ns if self._start_ns is None else self._start_ns
        tallies = frontend.measured.copy()
        tallies["datagrams"] = frontend.sources[Sensor.LIDAR].counts["datagrams"]
        for sensor, kind in _RATED:
            tallies[kind] = frontend.sources[sensor].damage[kind]
        self._history.append((now_ns, tallies))
        found = [*self._rover(), *self._base(), *self._lidar(), *self._wheels()]
        if self._expected.heading and self._quiet(
            frontend.measured_ns, Sensor.HEADING, _HEADING_NS
        ):
            found.append(Fault(Sensor.HEADING, Problem.HEADING_SILENT))
        return found + frontend.sources[Sensor.IMU].faults.take()

    def remainder(self) -> list[Fault]:
        """At the end: what decoders have found since, or while their sensor counted as silent."""
        sources = self._frontend.sources.items()
        found = [fault for _, own in sources for fault in own.faults.take()]
        return [f for f in found if f.sensor != Sensor.BASE or f.kind in _OF_THE_BASE]

    def _rate(self, name: str, rounds: int = 8) -> float:
        if len(self._history) < 2:
            return 0.0
        (then_ns, then), (now_ns, now) = (
            self._history[max(len(self._history) - rounds - 1, 0)],
            self._history[-1],
        )
        return (now[name] - then[name]) * SECOND / max(now_ns - then_ns, 1)

    def _quiet(self, times: dict[str, int], sensor: Sensor, limit_ns: float = _SILENT_NS) -> bool:
        return self._now_ns - max(times.get(sensor, 0), self._start_ns or 0) > limit_ns

    def _rover(self) -> Iterator[Fault]:
        frontend, interval_s = self._frontend, self._expected.rover_interval_s
        if interval_s is None:
            return
        patience_ns = _SILENT_NS + interval_s * SECOND
        if self._quiet(frontend.heard_ns, Sensor.ROVER, patience_ns):
            yield Fault(Sensor.ROVER, Problem.ROVER_SILENT)
        elif self._quiet(frontend.framed_ns, Sensor.ROVER, patience_ns):
            yield Fault(Sensor.ROVER, Problem.ROVER_GARBLED)
        else:
            yield from frontend.sources[Sensor.ROVER].faults.take()
            if self._quiet(frontend.measured_ns, Sensor.ROVER, patience_ns):
                yield Fault(Sensor.ROVER, Problem.NO_OBSERVATIONS)
            # A rover that has just fallen silent takes its IMU with it, and is the one to name.
            heard_ns = frontend.framed_ns.get(Sensor.ROVER, self._start_ns or 0)
            if self._expected.imu and self._quiet(
                frontend.measured_ns, Sensor.IMU, _SILENT_NS + self._now_ns - heard_ns
            ):
                heard = not (frontend.from_files or self._quiet(frontend.heard_ns, Sensor.IMU))
                garbled = heard and self._quiet(frontend.framed_ns, Sensor.IMU)
                yield Fault(Sensor.IMU, Problem.IMU_GARBLED if garbled else Problem.IMU_SILENT)
                yield from [Fault(Sensor.LIDAR, Notice.LIDAR_WITHOUT_IMU)] * self._expected.lidar
            if self._rate("bad_frames", 4) > _DAMAGED_PER_S:
                yield Fault(Sensor.ROVER, Problem.ROVER_DAMAGE)

    def _base(self) -> Iterator[Fault]:
        frontend = self._frontend
        if not self._expected.base:
            return
        if (notice := frontend.antenna_notice) != self._told:  # once: it is no lasting alarm
            self._told = notice
            yield from [notice] if notice else []
        yield from frontend.base_place.take_notices()
        for fault in frontend.sources[Sensor.BASE].faults.take():
            yield from [fault] * (fault.kind in _OF_THE_BASE)
        self._first_base_ns = self._first_base_ns or frontend.measured_ns.get(Sensor.BASE, 0)
        # A slow rover needs no corrections between its epochs.
        unneeded_ns = min(
            self._now_ns - frontend.measured_ns.get(Sensor.ROVER, self._now_ns),
            (self._expected.rover_interval_s or 0) * SECOND,
        )
        unneeded_ns += self._base_interval_ns()
        waited_ns = self._now_ns - (self._first_base_ns or self._now_ns)
        placed = frontend.base_ecef
        if self._quiet(frontend.measured_ns, Sensor.BASE, _BASE_SILENT_NS + unneeded_ns):
            yield self._why_no_base()
        elif not placed and waited_ns > _STATION_PATIENCE_NS:
            yield Fault(Sensor.BASE, Problem.BASE_UNPLACED)

    def _base_interval_ns(self) -> float:
        """A slow base is not missing between its epochs. The shortest of its last steps counts."""
        newest_ns, times_ns = self._frontend.measured_ns.get(Sensor.BASE), self._base_times_ns
        if newest_ns and newest_ns not in times_ns:
            times_ns.append(newest_ns)
        steps_ns = [later - earlier for earlier, later in itertools.pairwise(times_ns)]
        step_ns = min(steps_ns) if len(steps_ns) > 1 else self._expected.base_interval_s * SECOND
        return step_ns if _BASE_SILENT_NS / 2 <= step_ns <= _SLOWEST_BASE_NS else 0.0

    def _why_no_base(self) -> Fault:
        frontend = self._frontend
        if self._quiet(frontend.heard_ns, Sensor.BASE, _BASE_SILENT_NS / 2):
            return Fault(Sensor.BASE, Problem.BASE_SILENT)
        if self._quiet(frontend.framed_ns, Sensor.BASE, _BASE_SILENT_NS):
            return Fault(Sensor.BASE, Problem.BASE_GARBLED)
        unread = frontend.sources[Sensor.BASE].faults.present.get(Problem.RANGES_UNREAD)
        return unread or Fault(Sensor.BASE, Problem.BASE_SILENT)

    def _lidar(self) -> Iterator[Fault]:
        frontend = self._frontend
        if not self._expected.lidar:
            return
        if self._quiet(frontend.heard_ns, Sensor.LIDAR):
            if address := self._expected.lidar_address:
                yield Fault.of(Sensor.LIDAR, Problem.LIDAR_SILENT, address=address)
            else:
                yield Fault(Sensor.LIDAR, Problem.LIDAR_GAP)
            return
        yield from (stream := frontend.sources[Sensor.LIDAR]).faults.take()
        if not isinstance(stream, LidarStream):
            return
        if self._rate("duplicates", 4) + self._rate("late", 4) > _DISORDERED_PER_S:
            yield Fault(Sensor.LIDAR, Problem.LIDAR_ORDER)
        if self._rate("datagrams", 2) > 2 * stream.decoder.most_packets_per_s:
            yield Fault(Sensor.LIDAR, Problem.LIDAR_FLOOD)

    def _wheels(self) -> Iterator[Fault]:
        frontend = self._frontend
        yield from frontend.sources[Sensor.WHEELS].faults.take()
        # Until the rover has given the time, its frames cannot be stamped.
        timed = Sensor.ROVER in frontend.measured_ns
        if self._expected.wheels and timed and self._quiet(frontend.measured_ns, Sensor.WHEELS):
            decoder = (
                frontend.wheels.decoder
                if frontend.sources[Sensor.WHEELS] is frontend.wheels
                else None
            )
            frames = decoder.name if decoder else "samples"
            yield Fault.of(Sensor.WHEELS, Problem.WHEELS_SILENT, frames=frames)
