"""What is wrong now, in words, and a log of it that a repeating fault cannot flood."""

from collections import Counter, deque

import structlog

from daemon.config import Config
from daemon.frontend import Frontend
from drivers.capture.events import Topic
from fusion.gpstime import SECOND
from fusion.settings import Mode

log = structlog.get_logger()

_SILENT_NS, _BASE_SILENT_NS, _STATION_PATIENCE_NS = 2 * SECOND, 10 * SECOND, 3 * SECOND
_FLOOD_PER_S = 3000
_REPEAT_NS = 30 * SECOND
_MOST_PER_KEY = 6  # different messages in that time
_SKIPPED = ("skipped_bytes", "bad_frames", "malformed")


class ProblemLog:
    """Each problem once when it starts and once when it ends; repeats are counted instead."""

    def __init__(self) -> None:
        self._shown: dict[str, str] = {}
        self._previous: dict[str, str] = {}
        self._logged_ns: dict[tuple[str, str], int] = {}
        self._repeats: Counter[str] = Counter()

    def update(self, problems: dict[str, str], now_ns: int) -> None:
        self._logged_ns = {k: t for k, t in self._logged_ns.items() if now_ns - t < _REPEAT_NS}
        for key, text in problems.items():
            if self._shown.get(key) == text:
                continue
            if (key, text) in self._logged_ns or sum(
                k == key for k, _ in self._logged_ns
            ) >= _MOST_PER_KEY:
                self._repeats[key] += self._previous.get(key) != text
                continue
            self._shown[key], self._logged_ns[key, text] = text, now_ns
            repeats = {"repeats": count} if (count := self._repeats.pop(key, 0)) else {}
            (log.error if key in ("capture", "worker") else log.warning)(
                text, source=key, **repeats
            )
        for key in sorted(self._shown.keys() - problems.keys()):
            log.info("recovered", source=key)
            del self._shown[key]
        self._previous = problems


class SensorWatch:
    def __init__(self, config: Config, frontend: Frontend, start_ns: int) -> None:
        self._config, self._frontend, self._start_ns = config, frontend, start_ns
        self._history: deque[tuple[int, Counter[str]]] = deque(maxlen=9)
        self._first_base_ns = 0

    def skipped(self) -> Counter[str]:
        """Damage and losses so far, by source and kind."""
        frontend = self._frontend
        counts = Counter(
            {
                f"{topic}_{kind}": stream.framer.counts[kind]
                for topic, stream in frontend.streams.items()
                for kind in _SKIPPED
            }
        )
        counts.update(
            {
                f"lidar_{kind}": n
                for kind, n in frontend.lidar.counts.items()
                if kind not in ("packets", "turns", "difop")
            }
        )
        return +counts

    def sensors(self, now_ns: int) -> dict[str, dict[str, float | None]]:
        config, measured_ns = self._config, self._frontend.measured_ns
        sections = {
            "rover": config.rover,
            "imu": config.rover,
            "base": config.base,
            "lidar": config.lidar,
        }
        return {
            name: {
                "rate_hz": round(self._rate(name), 1),
                "age_s": round((now_ns - measured_ns[name]) / SECOND, 2)
                if name in measured_ns
                else None,
            }
            for name, section in sections.items()
            if section
        }

    def _rate(self, name: str, rounds: int = 8) -> float:
        if len(self._history) < 2:
            return 0.0
        (then_ns, then), (now_ns, now) = list(self._history)[-rounds - 1 :][0], self._history[-1]
        return (now[name] - then[name]) * SECOND / max(now_ns - then_ns, 1)

    def problems(self, now_ns: int) -> dict[str, str]:
        """Call about twice a second."""
        config, frontend = self._config, self._frontend
        datagrams = Counter(datagrams=frontend.received[Topic.LIDAR])
        self._history.append((now_ns, frontend.measured + self.skipped() + datagrams))

        def quiet(times: dict[str, int], name: str, limit_ns: float = _SILENT_NS) -> bool:
            return now_ns - times.get(name, self._start_ns) > limit_ns

        found: dict[str, str] = {}
        if config.rover:
            novatel, patience_ns = (
                frontend.streams[Topic.ROVER].novatel,
                _SILENT_NS + SECOND / config.rover.rate_hz,
            )
            if quiet(frontend.heard_ns, Topic.ROVER, patience_ns):
                found["rover"] = "the rover is silent"
            elif quiet(frontend.framed_ns, Topic.ROVER, patience_ns):
                found["rover"] = "the rover sends bytes but no frames: is rover.baud right?"
            else:
                found = {f"rover.{name}": text for name, text in novatel.problems.items()}
                if quiet(frontend.measured_ns, "rover", patience_ns):
                    found["rover"] = "the rover sends no observations"
                if config.fusion.mode != Mode.R and quiet(frontend.measured_ns, "imu"):
                    found["imu"] = "no IMU samples, so positions come from satellites alone"
                if self._rate("rover_bad_frames", 4) > 1:
                    found["rover.damage"] = (
                        "damaged frames from the rover: serial overrun or a bad cable"
                    )
        if config.base:
            self._first_base_ns = self._first_base_ns or frontend.measured_ns.get("base", 0)
            placed = frontend.station and frontend.station.position_ecef
            if quiet(frontend.measured_ns, "base", _BASE_SILENT_NS):
                found["base"] = "no base observations for over 10 s"
            elif not placed and now_ns - (self._first_base_ns or now_ns) > _STATION_PATIENCE_NS:
                found["base"] = (
                    "the base has not sent its position (1005 or 1006): wait, or set gnss.base_ecef"
                )
        if config.lidar:
            if quiet(frontend.heard_ns, Topic.LIDAR):
                found["lidar"] = (
                    "the LiDAR is silent: check its power, and that it sends to lidar.listen"
                )
            else:
                found |= {f"lidar.{name}": text for name, text in frontend.lidar.problems.items()}
                if not self._rate("lidar_other_sender", 4):
                    found.pop("lidar.sender", None)
                if self._rate("lidar_duplicates", 4) + self._rate("lidar_late", 4) > 10:
                    found["lidar.order"] = "LiDAR packets come twice or out of order"
                if self._rate("datagrams", 2) > _FLOOD_PER_S:
                    found["lidar.flood"] = "a flood of packets on the LiDAR's port"
        return {key: text for key, text in found.items() if text}
