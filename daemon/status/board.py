"""The daemon's state for people and for monitoring."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.sampler import as_solution
from planefix.daemon.status.views import Viewer, describe_source, finite
from planefix.daemon.version import VERSION
from planefix.drivers.messages import words
from planefix.drivers.outputs.local import usable
from planefix.fusion.aiding.source import SourceStatus
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Reason
from planefix.fusion.predictor import Pose
from planefix.fusion.solution import Diagnostics, Solution, Status

STATUS_FORMAT = 1
_TRACK_POINTS = 900  # a quarter of an hour at one a second
_LATE_S = 5.0  # the age of corrections; a mobile link stalls for less
_FAST_SENSORS = "imu", "lidar", "wheels"
_STALE_NS = 2 * SECOND  # an older epoch is not shown while the rover is down
# Keys of the status, and the fields of `Diagnostics` that they hold.
_RELEASED_NAMES = {"witness_gap_m": "separation_m", "witness_sigmas": "separation_sigmas"}
_GAUGES = {
    "error_bound_m": "Bound on the position error",
    "protection_horizontal_m": "Horizontal protection level",
    "protection_vertical_m": "Vertical protection level",
    "satellites": "Satellites in the newest epoch",
    "planes": "LiDAR planes in the newest scan",
    "success_rate": "Bootstrapped success rate of the integers",
    "witness_gap_m": "Solution separation: distance to the sub-filter that agrees least",
    "witness_sigmas": "That distance over its sigma; past 4.5 it is an alarm",
    "base_age_s": "Age of the corrections",
    "resets": "Resets of the filter, and other steps of the position",
    "map_planes": "Planes in the map",
}


class Board:
    """The service fills in the public fields twice a second."""

    def __init__(self, fusing: bool, uses_imu: bool = True) -> None:
        self._fusing, self._uses_imu, self._viewer = fusing, uses_imu, Viewer()
        self._track: deque[dict[str, Any]] = deque(maxlen=_TRACK_POINTS)
        self._result: Result | None = None
        self._epoch: Solution | None = None
        self._aiding: list[SourceStatus] = []
        self.epochs: Counter[str] = Counter()
        self.pose = Pose.unknown(0)
        self.problems: dict[str, Fault] = {}
        self.sensors: dict[str, dict[str, float | None]] = {}
        self.dropped: Counter[str] = Counter()
        self.progressing = False
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def add(self, result: Result) -> None:
        self._result = result
        self._aiding = self._aiding if result.aiding is None else result.aiding
        self._viewer.note(result)
        for solution in result.solutions:
            self._epoch = solution
            self.epochs[solution.status.label] += 1

    def note_pose(self, pose: Pose) -> None:
        """The track follows what is published, with or without an epoch."""
        self.pose, track = pose, self._track
        if track and abs(pose.time_ns / SECOND - track[-1]["time"]) < 0.95:
            return
        if pose.status != Status.NONE:
            diagnostics = epoch.diagnostics if (epoch := self._newest) else Diagnostics()
            track.append(self._viewer.point(as_solution(pose, diagnostics)))
        elif track:
            lost = {"time": round(pose.time_ns / SECOND, 2), "status": "none", "bound": None}
            track.append(track[-1] | lost | {"satellites": 0, "planes": 0, "reason": self.reason})

    def _sensor_state(self, name: str) -> str:
        keys, age_s = (
            [key for key in self.problems if name in key.split(".")],
            self.sensors[name]["age_s"],
        )
        if age_s is None:
            return "unused" if name == "imu" and not self._uses_imu else "not heard"
        # A problem under its bare name means that it gives nothing.
        if name in keys or (name in _FAST_SENSORS and age_s > _STALE_NS / SECOND):
            return "silent"
        return "late" if name == "base" and age_s > _LATE_S else "warning" if keys else "ok"

    @property
    def _newest(self) -> Solution | None:
        """The last epoch; once the rover is down, without what it then saw."""
        epoch = self._epoch
        stale = epoch and self.pose.time_ns - epoch.time_ns > _STALE_NS and "rover" in self.problems
        return replace(epoch, diagnostics=Diagnostics()) if epoch and stale else epoch

    @property
    def reason(self) -> str:
        """Why the pose is not fixed now; empty if it is."""
        if not self._fusing or self.pose.status >= Status.CONVERGED:
            return ""
        order = ["worker", "rover.ranges", "rover.time", "rover"]
        order += ["base"] if self.pose.status == Status.SINGLE else []
        if cause := next((self.problems[key] for key in order if key in self.problems), None):
            return words(cause)
        if self._result is None or self._result.snapshot is None or self._epoch is None:
            return words(self._result.waiting_for if self._result else Reason.STARTING)
        return words(self._epoch.diagnostics.reason or Reason.BOUND_HAS_GROWN)

    def line(self) -> str:
        pose, text = self.pose, "recording"
        if self._fusing:
            text = pose.status.label
            if pose.status != Status.NONE:
                text += f" within {pose.error_bound_m:.2f} m, mode {pose.mode}, {pose.satellites} satellites"
        problem = self.reason or words(next(iter(self.problems.values()), None))
        return f"{text}: {problem}" if problem else text

    def summary(self) -> dict[str, Any]:
        pose, local = self.pose, usable(self.pose, float("inf"))
        out: dict[str, Any] = {
            "format": STATUS_FORMAT,
            "release": VERSION,
            "line": self.line(),
            "status": pose.status.label,
            "mode": pose.mode.value,
            "reason": self.reason,
            "gps_time_s": pose.time_ns / SECOND,
            "latitude_deg": local and round(local.latitude_deg, 9),
            "longitude_deg": local and round(local.longitude_deg, 9),
            "height_m": local and round(local.height_m, 3),
            "heading_deg": local and local.heading_deg,
            "error_bound_m": finite(pose.error_bound_m, 3),
            "protection_horizontal_m": finite(pose.protection.horizontal_m, 3),
            "protection_vertical_m": finite(pose.protection.vertical_m, 3),
            "satellites": pose.satellites,
            "resets": pose.resets,
            "map_planes": self._result.map_size if self._result else 0,
        }
        for name in (
            "planes",
            "integers",
            "ratio",
            "success_rate",
            "base_age_s",
            "particle_spread_m",
            *_RELEASED_NAMES,
        ):
            field = _RELEASED_NAMES.get(name, name)
            out[name] = (
                finite(getattr(epoch.diagnostics, field), 4) if (epoch := self._newest) else None
            )
        return out | {
            "sensors": {
                n: own | {"state": self._sensor_state(n)} for n, own in self.sensors.items()
            },
            "aiding": {
                status.name: describe_source(status, pose.time_ns) for status in self._aiding
            },
            "problems": {name: words(fault) for name, fault in self.problems.items()},
            "dropped": self.dropped,
            "epochs": self.epochs,
        }

    def view(self) -> dict[str, Any]:
        epoch = self._newest
        around = self._viewer.surroundings(epoch) if epoch else {"sky": {}, "walls": []}
        return self.summary() | around | {"track": list(self._track)}

    def metrics(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        summary = self.summary()
        for name, text in _GAUGES.items():
            if summary[name] is not None:
                yield GaugeMetricFamily(f"planefix_{name}", text, summary[name])
        families = [
            (
                GaugeMetricFamily,
                "status",
                "1 for the present status",
                "status",
                {s.label: s == self.pose.status for s in Status},
            ),
            (
                GaugeMetricFamily,
                "problem",
                "1 for each present problem",
                "source",
                dict.fromkeys(self.problems, 1),
            ),
            (CounterMetricFamily, "epochs", "Solutions", "status", self.epochs),
            (CounterMetricFamily, "dropped", "Data skipped or dropped", "kind", self.dropped),
        ]
        for field, text in (
            ("rate_hz", "Measurements a second"),
            ("age_s", "Time since the newest"),
        ):
            values = {
                name: value
                for name, sensor in self.sensors.items()
                if (value := sensor[field]) is not None
            }
            families.append((GaugeMetricFamily, f"sensor_{field}", text, "sensor", values))
        fused = {name: source["use"] == "fused" for name, source in summary["aiding"].items()}
        ratios = {
            kind: rows["test_ratio"]
            for source in summary["aiding"].values()
            for kind, rows in source["measurements"].items()
            if rows["test_ratio"] is not None
        }
        families += [
            (
                GaugeMetricFamily,
                "aiding_fused",
                "1 if its newest update was fused",
                "source",
                fused,
            ),
            (
                GaugeMetricFamily,
                "test_ratio",
                "Of the worst innovation; over 1 is rejected",
                "measurement",
                ratios,
            ),
        ]
        for kind, name, text, label, samples in families:
            family: Any = kind(f"planefix_{name}", text, labels=[label])
            for key, sample in samples.items():  # type: ignore[attr-defined]
                family.add_metric([key], float(sample))
            yield family
