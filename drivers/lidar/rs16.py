"""RS-LiDAR-16 datagrams to whole turns on GPS time."""

import heapq
import struct
from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from drivers.lidar.points import BLOCKS, LASERS, NOMINAL_DEG, PACKET_BYTES, Calibration, Turn
from fusion import gpstime
from fusion.gpstime import SECOND, LeapSeconds

MSOP_MAGIC, DIFOP_MAGIC = bytes.fromhex("55aa050a5aa550a0"), bytes.fromhex("a5ff005a11115555")
_HELIOS_MAGIC, _VELODYNE_BYTES = bytes.fromhex("55aa055a"), 1206
MAX_TURN_PACKETS = 320  # dual return at 300 rpm needs 301
_REORDER_PACKETS = 12
_MAX_TURN_NS = 220_000_000
MAX_CLOCK_ERROR_S = 0.25
_CENTIMETRE_FIRMWARE = [bytes.fromhex(text) for text in ("000000", "ffffff", "55aa5a", "e90100")]
_DIFOP_PATIENCE = 3000  # packets: four seconds
_SENDER_PATIENCE = 1500  # packets from others, with none from ours
_STAMP = struct.Struct(">6sHH14xH")


@dataclass(frozen=True)
class Rs16Options:
    sender: bytes | None = None
    range_unit_m: float | None = None
    elevations_deg: tuple[float, ...] | None = None
    time_offset_s: float = 0.0
    check_clock: bool = True


class Rs16Decoder:
    def __init__(self, options: Rs16Options | None = None) -> None:
        self._options = options = options or Rs16Options()
        self.calibration = self._overridden(Calibration())
        self.leap: LeapSeconds | None = None
        self.counts: Counter[str] = Counter()
        self.problems: dict[str, str] = {}
        self.lock_bits: int | None = None
        self.clock_error_s: float | None = None  # sensor time less arrival time
        self._sender, self._strangers = options.sender, 0
        self._second: tuple[bytes, int | None] = b"", None
        self._waiting: list[tuple[int, int, bytes]] = []
        self._times: list[int] = []
        self._packets: list[bytes] = []
        self._last_ns = self._last_azimuth = self._since_difop = 0
        self._least_delay_ns: int | None = None

    def feed(
        self, payload: bytes, sender: bytes = b"", arrival_ns: int | None = None
    ) -> Turn | None:
        """`arrival_ns`, in GPS time, lets the sensor's own clock be checked."""
        if len(payload) != PACKET_BYTES or not payload.startswith(MSOP_MAGIC) or payload[30] > 1:
            payload = self._other(payload, sender)
            if not payload:
                return None
        if sender != self._sender and not self._accepts(sender):
            return None
        self._strangers = 0
        second, millis, micros, azimuth = _STAMP.unpack_from(payload, 20)
        if second != self._second[0]:
            self._second = second, self._second_ns(second)
        if self._second[1] is None:
            self.counts["undated"] += 1
            self.problems["clock"] = "the LiDAR sends no time: connect PPS and GPRMC"
            return None
        time_ns = self._second[1] + millis * 1_000_000 + micros * 1000
        if arrival_ns is not None:
            delay_ns = arrival_ns - time_ns
            if self._least_delay_ns is None or delay_ns < self._least_delay_ns:
                self._least_delay_ns = delay_ns
        if time_ns < self._last_ns - SECOND // 2:  # its clock stepped back
            self.counts["late"] += len(self._waiting) + len(self._packets)
            self._waiting, self._times, self._packets, self._last_ns = [], [], [], 0
        if len(self._waiting) < _REORDER_PACKETS:
            heapq.heappush(self._waiting, (time_ns, azimuth, payload))
            return None
        return self._append(*heapq.heappushpop(self._waiting, (time_ns, azimuth, payload)))

    def flush(self) -> list[Turn]:
        turns = [self._append(*heapq.heappop(self._waiting)) for _ in range(len(self._waiting))]
        return [turn for turn in (*turns, self._close()) if turn]

    def _append(self, time_ns: int, azimuth: int, payload: bytes) -> Turn | None:
        if time_ns <= self._last_ns:
            self.counts["duplicates" if time_ns == self._last_ns else "late"] += 1
            return None
        turn, times = None, self._times
        if times and (
            azimuth < self._last_azimuth
            or time_ns - times[0] > _MAX_TURN_NS
            or len(times) >= MAX_TURN_PACKETS
        ):
            turn = self._close()
        self._last_ns, self._last_azimuth = time_ns, azimuth
        self._times.append(time_ns)
        self._packets.append(payload)
        return turn

    def _close(self) -> Turn | None:
        times, packets, self._times, self._packets = self._times, self._packets, [], []
        self.counts["packets"] += len(times)
        self._since_difop += len(times)
        if len(times) < 4:
            return None
        if self._since_difop > _DIFOP_PATIENCE and self.lock_bits is None:
            self.problems["difop"] = (
                "no DIFOP packets, so angles and range unit are assumed: check lidar.difop_port"
            )
        offsets_s = (np.array(times) - times[0]) / SECOND
        period_s = self._timing(sorted((offsets_s[1:] - offsets_s[:-1]).tolist())[len(times) // 4])
        lost = (
            0
            if self.calibration.blind_cdeg
            else max(round(offsets_s[-1] / period_s) + 1 - len(times), 0)
        )
        self.counts["lost"] += lost
        self.problems["loss"] = "LiDAR packets are being lost" if lost > len(times) // 20 else ""
        self.problems["model"] = ""
        if not self._clock_is_right():
            self.counts["mistimed_turns"] += 1
            return None
        self.counts["turns"] += 1
        end_ns = times[-1] + round(period_s * SECOND)
        return Turn(times[0], end_ns, b"".join(packets), offsets_s, self.calibration)

    def _timing(self, step_s: float) -> float:
        """The spacing of packets tells return mode and firmware age, with or without DIFOP."""
        c = self.calibration
        for dual, sequence_s, laser_s in (
            (False, 55.5e-6, 2.8e-6),
            (True, 55.5e-6, 2.8e-6),
            (False, 50e-6, 3e-6),
        ):
            if abs(step_s - BLOCKS * (2 - dual) * sequence_s) < 2e-5 and (dual, sequence_s) != (
                c.dual,
                c.sequence_s,
            ):
                c = self.calibration = replace(c, dual=dual, sequence_s=sequence_s, laser_s=laser_s)
        return BLOCKS * (2 - c.dual) * c.sequence_s

    def _clock_is_right(self) -> bool:
        delay_ns, self._least_delay_ns = self._least_delay_ns, None
        self.problems["clock"] = ""
        if delay_ns is None:
            return True
        self.clock_error_s = error_s = -delay_ns / SECOND
        if abs(error_s) <= MAX_CLOCK_ERROR_S or not self._options.check_clock:
            return True
        size = f"{error_s:+.1f} s" if abs(error_s) < 100 else "minutes or more"
        self.problems["clock"] = (
            f"the LiDAR's clock is off by {size}, so it is set aside: check PPS and GPRMC"
        )
        return False

    def _second_ns(self, stamp: bytes) -> int | None:
        try:
            year, month, day, hour, minute, second = stamp
            minute_ns = gpstime.from_calendar(datetime(2000 + year % 200, month, day, hour, minute))
        except ValueError:
            return None
        leap = self.leap or LeapSeconds.from_table(minute_ns)
        return (
            leap.to_gps(minute_ns) + second * SECOND + round(self._options.time_offset_s * SECOND)
        )

    def _accepts(self, sender: bytes) -> bool:
        self._strangers += 1
        if self._sender is None or (
            self._options.sender is None and self._strangers > _SENDER_PATIENCE
        ):
            self._sender, self.problems["sender"] = sender, ""
            return True
        self.counts["other_sender"] += 1
        address = ".".join(map(str, sender))
        self.problems["sender"] = f"ignoring a second LiDAR at {address}: lidar.sender chooses one"
        return False

    def _other(self, payload: bytes, sender: bytes) -> bytes:
        """Deal with what is not a plain MSOP packet. Gives the one inside, if a gateway wrapped it."""
        at = max(payload.find(MSOP_MAGIC, 0, 72), payload.find(DIFOP_MAGIC, 0, 72))
        inner = payload[at : at + PACKET_BYTES] if 0 <= at <= len(payload) - PACKET_BYTES else b""
        model = ""
        if inner.startswith(DIFOP_MAGIC):
            if self._sender in (None, sender):
                self._configure(inner)
            return b""
        if inner and inner[30] <= 1:
            return inner
        if inner:
            model = "an RS-32 or RS-Bpearl"
        elif payload.startswith(_HELIOS_MAGIC):
            model = "a RoboSense Helios"
        elif len(payload) == _VELODYNE_BYTES:
            model = "a Velodyne"
        self.counts["other_model" if model else "junk"] += 1
        if model:
            self.problems["model"] = f"the packets are from {model}, not an RS-LiDAR-16"
        return b""

    def _configure(self, difop: bytes) -> None:
        self.counts["difop"] += 1
        rpm, start, end = struct.unpack_from(">H22x2H", difop, 8)
        sizes = [int.from_bytes(difop[1165 + 3 * k : 1168 + 3 * k]) / 1e4 for k in range(LASERS)]
        angles = tuple(-size if k < 8 else size for k, size in enumerate(sizes))
        sound = all(abs(a - b) < 1 for a, b in zip(angles, NOMINAL_DEG, strict=True))
        self.calibration = self._overridden(
            replace(
                self.calibration,
                elevations_deg=angles if sound else NOMINAL_DEG,
                range_unit_m=0.01 if difop[41:44] in _CENTIMETRE_FIRMWARE else 0.005,
                rpm=rpm if rpm in (300, 1200) else 600,
                # Old firmware has port numbers where the field of view is now.
                blind_cdeg=(start - end) % 36000
                if max(start, end) <= 36000 and difop[45] >= 8
                else 0,
            )
        )
        self.lock_bits = difop[357] & 7
        blank = not sound and self._options.elevations_deg is None
        self.problems["difop"] = (
            "the LiDAR's angle table is blank: set lidar.angles_deg" if blank else ""
        )
        self.problems["lock"] = (
            "" if self.lock_bits == 7 else "the LiDAR is not locked to PPS and GPRMC"
        )

    def _overridden(self, calibration: Calibration) -> Calibration:
        return replace(
            calibration,
            elevations_deg=self._options.elevations_deg or calibration.elevations_deg,
            range_unit_m=self._options.range_unit_m or calibration.range_unit_m,
        )
