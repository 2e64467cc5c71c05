"""What a file holds, gathered from its measurements in one pass and in constant memory."""

import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import printable
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.messages import words
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import BANDS, band_of, satellite_name, satellite_of
from planefix.fusion.measurements import (
    BaseEpoch,
    Broadcast,
    Epoch,
    Equipment,
    ImuBatch,
    Scan,
    Station,
    WheelBatch,
)

FORMAT_VERSION = 1
_ALWAYS = "epochs", "ephemerides", "imu_samples", "scans", "points", "wheel_samples"
_COUNTED = {
    Epoch: "epochs",
    BaseEpoch: "base_epochs",
    ImuBatch: "imu_samples",
    WheelBatch: "wheel_samples",
}
_RATE_SAMPLES = 2000  # the newest stamps, from which a rate is found
_RATE_SPAN = 8  # steps at a time, since some sensors come in bursts
_SET_NS = gpstime.from_week(1042, 0)  # before 2000, a clock was never set


@dataclass
class Span:
    first_ns: int
    last_ns: int
    recent_ns: deque[int] = field(default_factory=lambda: deque(maxlen=_RATE_SAMPLES))

    @property
    def rate_hz(self) -> float | None:
        times = sorted(self.recent_ns)
        steps = min(max(len(times) // 4, 1), _RATE_SPAN)
        spans_ns = [b - a for a, b in zip(times, times[steps:], strict=False) if b > a]
        return float(f"{steps * SECOND / statistics.median(spans_ns):.3g}") if spans_ns else None


class Summary:
    def __init__(self, kind: str) -> None:
        self.kind, self.counts = kind, Counter(dict.fromkeys(_ALWAYS, 0))
        self.details: dict[str, Any] = {}
        self.damage: Counter[str] = Counter()
        self.notes: dict[str, None] = {}
        self._spans: dict[str, Span] = {}
        self._signals: set[int] = set()
        self._orbits: set[tuple[int, int]] = set()

    def note_times(self, name: str, times_ns: list[int], steady: bool = True) -> None:
        span = self._spans.setdefault(name, Span(times_ns[0], times_ns[0]))
        span.first_ns, span.last_ns = min(span.first_ns, *times_ns), max(span.last_ns, *times_ns)
        span.recent_ns.extend(times_ns if steady else ())
        self.counts[name] += len(times_ns)

    def add(self, items: Iterable[object]) -> None:
        for item in items:
            if isinstance(item, Epoch | BaseEpoch | ImuBatch | WheelBatch):
                self.note_times(_COUNTED[type(item)], np.atleast_1d(item.time_ns).tolist())
            if isinstance(item, Epoch):
                self._signals.update(
                    (256 * item.signals["key"] + item.signals["attribute"]).tolist()
                )
            elif isinstance(item, Scan):
                self.note_times("scans", [item.time_ns])
                span = self._spans["scans"]
                span.first_ns, image = min(span.first_ns, item.start_ns), item.image()
                ranges = image.range_m if image else None
                self.counts["points"] += (
                    len(item.cloud().offset_s) if ranges is None else int(np.count_nonzero(ranges))
                )
                self.details |= {} if ranges is None else {"beams": len(ranges)}
            elif isinstance(item, Broadcast):
                self._orbits.add((item.satellite, item.toe_ns))
            elif isinstance(item, Station) and item.position_ecef:
                self.details["station_ecef"] = [round(metres, 4) for metres in item.position_ecef]
            elif isinstance(item, Equipment):
                self.details |= {
                    k: printable(v) for k, v in item.parts.items() if isinstance(v, str)
                }

    def close(self, source: Context, prefix: str = "") -> None:
        """With what its decoders have counted and found."""
        self.damage.update({prefix + kind: count for kind, count in (+source.damage).items()})
        self.notes |= dict.fromkeys(map(words, source.faults.take()))
        if source.marks_ns:
            self.note_times("events", sorted(source.marks_ns), steady=False)
        if isinstance(source, LidarStream) and source.counts["packets"]:
            self.details |= {"lidar": source.decoder.model, "packets": source.counts["packets"]}
        if isinstance(source, GnssStream):
            seen = {
                d.name: {d.type_name(k): n for k, n in sorted(d.types.items())}
                for d in source.decoders
                if d.types
            }
            seen |= (
                {"NMEA": {"sentences": source.counts["sentences"]}}
                if source.counts["sentences"]
                else {}
            )
            self.details |= {f"{prefix}messages": seen} if seen else {}

    def _satellites_by_signal(self) -> dict[str, int]:
        found = defaultdict(set)
        for key, letter in (divmod(signal, 256) for signal in self._signals):
            satellite, code = satellite_of(key), BANDS[band_of(key)] + printable(chr(letter or 32))
            found[f"{satellite_name(satellite)[0]}{code}".strip()].add(satellite)
        return {name: len(found[name]) for name in sorted(found)}

    def as_dict(self) -> dict[str, Any]:
        edges = [ns for span in self._spans.values() for ns in (span.first_ns, span.last_ns)]
        edges = edges or [toe_ns for _, toe_ns in self._orbits]
        self.counts["ephemerides"] = len(self._orbits)
        if edges and min(edges) < _SET_NS:
            self.notes["its times are no dates: they count from start-up, or within a week"] = None
        dated = bool(edges) and _SET_NS <= min(edges) <= max(edges) < 1 << 62
        first, last = (
            gpstime.to_calendar(f(edges)).isoformat(" ", "milliseconds") if dated else None
            for f in (min, max)
        )
        return {
            "version": FORMAT_VERSION,
            "kind": self.kind,
            "start_gps": first,
            "end_gps": last,
            "seconds": round((max(edges) - min(edges)) / SECOND, 3) if edges else None,
            **self.counts,
            "rates_hz": {name: span.rate_hz for name, span in self._spans.items()},
            "signals": self._satellites_by_signal(),
            "ephemerides_by_system": dict(
                Counter(satellite_name(s)[0] for s, _ in sorted(self._orbits))
            ),
            **self.details,
            "damage": dict(self.damage),
            "notes": list(self.notes),
        }
