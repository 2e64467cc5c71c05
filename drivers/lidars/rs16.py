"""RS-LiDAR-16 datagrams to whole turns on GPS time."""

import bisect
import heapq
import itertools
import operator
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem, Verdict, judge
from planefix.drivers.common.payloads import Payloads
from planefix.drivers.lidars.decoder import LidarDecoder, carved
from planefix.drivers.lidars.rs16_points import (
    BLOCKS,
    LASERS,
    NOMINAL_DEG,
    PACKET_BYTES,
    Calibration,
    Turn,
    example_turn,
)
from planefix.drivers.messages import words
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND

MSOP_MAGIC, DIFOP_MAGIC = bytes.fromhex("55aa050a5aa550a0"), bytes.fromhex("a5ff005a11115555")
MAX_TURN_PACKETS = 320  # dual return at 300 rpm needs 301
_REORDER_PACKETS = 12  # held back, so that swapped datagrams can be put in order
_MAX_TURN_NS = 220_000_000  # a turn at the slowest rate, 5 Hz, with a margin
_CENTIMETRE_FIRMWARE = [bytes.fromhex(text) for text in ("000000", "ffffff", "55aa5a", "e90100")]
_DIFOP_PATIENCE = 3000  # packets: four seconds
_UNKNOWN_DELAY_NS = 1 << 62  # longer than any
_STAMP = struct.Struct(">6sHH14xH")
_HEAD = np.dtype(
    {
        "names": ["magic", "date", "second", "millis", "micros", "model", "azimuth"],
        "formats": [">u8", ">u8", "u1", ">u2", ">u2", "u1", ">u2"],
        "offsets": [0, 20, 25, 26, 28, 30, 44],
        "itemsize": 46,
    }
)
_NO_HEADS = np.zeros(0, np.int64), np.zeros(0, np.int64)
_LOCKS = ("PPS", "GPRMC", "UTC")


def _unwrapped(payload: bytes) -> bytes:
    """The packet, without the bytes that a gateway may put around it; empty if it is not ours."""
    if len(payload) != PACKET_BYTES or not payload.startswith(MSOP_MAGIC):
        at = max(payload.find(MSOP_MAGIC, 0, 72), payload.find(DIFOP_MAGIC, 0, 72))
        if not 0 <= at <= len(payload) - PACKET_BYTES:
            return b""
        payload = payload[at : at + PACKET_BYTES]
    return payload if payload[30] <= 1 or payload.startswith(DIFOP_MAGIC) else b""


class Rs16Decoder(LidarDecoder):
    name, nominal_deg = "RS-LiDAR-16", NOMINAL_DEG

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options, self._faults, self._damage = context.options, context.faults, context.damage
        self.calibration = self._overridden(Calibration())
        self._lock_bits: int | None = None
        self._second: tuple[bytes, int | None] = b"", None
        self._waiting: list[tuple[int, int, bytes]] = []
        self._times: list[int] = []
        self._packets: list[bytes | Payloads] = []
        self._last_ns = self._last_azimuth = self._since_difop = 0

    @staticmethod
    def example(start_ns: int) -> Turn:
        return example_turn(start_ns)

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        for magic in MSOP_MAGIC, DIFOP_MAGIC:
            yield from carved(message, magic, PACKET_BYTES)

    def recognises(self, unit: bytes) -> bool:
        return bool(_unwrapped(unit))

    def is_data(self, unit: bytes) -> bool:
        return _unwrapped(unit).startswith(MSOP_MAGIC)

    def feed(self, unit: bytes) -> list[Item]:
        payload = _unwrapped(unit)
        if payload[0] == DIFOP_MAGIC[0]:
            self._configure(payload)
            return []
        second, millis, micros, azimuth = _STAMP.unpack_from(payload, 20)
        if second != self._second[0]:
            self._second = second, self._second_ns(second)
        if self._second[1] is None:
            self._damage["undated"] += 1
            self._faults.set(Problem.LIDAR_UNDATED)
            return []
        time_ns = self._second[1] + millis * 1_000_000 + micros * 1000
        self.note_stamp(time_ns)
        if time_ns < self._last_ns - SECOND // 2:  # its clock stepped back
            self._damage["late"] += len(self._waiting) + len(self._times)
            self._waiting, self._times, self._packets, self._last_ns = [], [], [], 0
        if len(self._waiting) < _REORDER_PACKETS:
            heapq.heappush(self._waiting, (time_ns, azimuth, payload))
            return []
        turn = self._append(*heapq.heappushpop(self._waiting, (time_ns, azimuth, payload)))
        return [turn] if turn else []

    def feed_steady(self, payloads: Payloads, arrivals_ns: Array) -> tuple[int, list[Item]]:
        waiting = sorted(self._waiting)
        times_ns, azimuths = self._steady_heads(payloads, [time_ns for time_ns, _, _ in waiting])
        if not (count := len(times_ns)):
            return 0, []
        arrivals_ns = arrivals_ns[:count]
        delays_ns = np.where(arrivals_ns, arrivals_ns - times_ns, _UNKNOWN_DELAY_NS)
        held_ns, held_angles, held = zip(*waiting, strict=True)
        times, angles = [*held_ns, *times_ns.tolist()], [*held_angles, *azimuths.tolist()]
        every = np.concatenate([held_angles, azimuths])
        wraps = [*((every[1:] < every[:-1]).nonzero()[0] + 1).tolist(), len(times)]

        def packets(first: int, end: int) -> tuple[Sequence[bytes], Payloads]:
            return held[first:end], payloads[max(first - len(held), 0) : max(end - len(held), 0)]

        done, ready, noted = 0, max(len(times) - _REORDER_PACKETS, 0), 0
        turns: list[Turn | None] = []
        last = itertools.chain(*packets(ready, len(times)))
        self._waiting = list(zip(times[ready:], angles[ready:], last, strict=True))
        while True:
            # These have come by the time that the packet `done` leaves the queue.
            come = min(done + _REORDER_PACKETS + 1 - len(waiting), count)
            promptest = noted + int(delays_ns[noted:come].argmin()) if come > noted else None
            if promptest is not None and arrivals_ns[promptest]:
                self.context.near_ns = int(arrivals_ns[promptest])
                self.note_stamp(int(times_ns[promptest]))
            if done >= ready:
                return count, list(filter(None, turns))
            (packet,) = itertools.chain(*packets(done, done + 1))
            turns.append(self._append(times[done], angles[done], packet))
            done, noted = done + 1, come
            # All up to the turn's end can be taken without a look at each.
            end = bisect.bisect_right(times, self._times[0] + _MAX_TURN_NS, done, ready)
            end = min(end, done + MAX_TURN_PACKETS - len(self._times))
            end = min(end, wraps[bisect.bisect_left(wraps, done)])
            earlier, later = packets(done, end)
            self._times += times[done:end]
            self._packets += [*earlier, later]
            self._last_ns, self._last_azimuth, done = times[end - 1], angles[end - 1], end

    def _steady_heads(self, payloads: Payloads, waiting_ns: list[int]) -> tuple[Array, Array]:
        """The times and azimuths of the leading MSOP packets of the present minute that follow the
        waiting ones in order.
        """
        second, second_ns = self._second
        steps = itertools.pairwise([self._last_ns, *waiting_ns])
        if second_ns is None or not waiting_ns or any(early >= late for early, late in steps):
            return _NO_HEADS
        starts, ends = payloads.spans.T
        whole = np.logical_and.accumulate(ends - starts == PACKET_BYTES)
        # The bytes at every offset as a head, of which those at the starts are taken.
        offsets = max(len(payloads.data) - _HEAD.itemsize + 1, 0)
        heads = np.ndarray(offsets, f"V{_HEAD.itemsize}", payloads.data, strides=(1,))
        heads = heads[starts[whole]].view(_HEAD)
        millis = heads["second"].astype(np.int64) * 1000 + heads["millis"]
        minute_ns = second_ns - second[5] * SECOND
        times_ns = minute_ns + 1000 * (1000 * millis + heads["micros"])
        steady = (heads["magic"] == int.from_bytes(MSOP_MAGIC)) & (heads["model"] <= 1)
        steady &= heads["date"] >> 24 == int.from_bytes(second[:5])
        steady &= times_ns > np.concatenate([waiting_ns[-1:], times_ns[:-1]])
        count = len(heads) if steady.all() else int(steady.argmin())
        return times_ns[:count], heads["azimuth"][:count]

    def flush(self) -> list[Item]:
        turns = [self._append(*heapq.heappop(self._waiting)) for _ in range(len(self._waiting))]
        return [turn for turn in (*turns, self._close()) if turn]

    def verdicts(self) -> Iterator[Verdict]:
        if self._lock_bits is None:
            remedy = "Correct lidar.difop_port; it carries the beam angles and the lock state."
            yield Verdict(
                "WARN", "LiDAR DIFOP", f"none on port {self._options.status_port}", remedy
            )
            return
        blank = words(self._faults.present.get(Problem.LIDAR_BLANK_ANGLES))
        remedy = "Copy the unit's angle.csv into lidar.angles_deg."
        yield judge(not blank, "LiDAR angles", blank or "calibrated", remedy, "WARN")
        missing = [name for bit, name in enumerate(_LOCKS) if not self._lock_bits >> bit & 1]
        remedy = "Send it a rising pulse 20 to 200 ms wide, and GPRMC at 9600 baud (docs/setup.md)."
        finding = f"no lock to {', '.join(missing)}" if missing else "locked"
        yield judge(not missing, "PPS lock", finding, remedy, "WARN")

    def _append(self, time_ns: int, azimuth: int, payload: bytes) -> Turn | None:
        if time_ns <= self._last_ns:
            self._damage["duplicates" if time_ns == self._last_ns else "late"] += 1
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
        self.context.counts["packets"] += len(times)
        self._since_difop += len(times)
        if len(times) < 4:
            return None
        if self._lock_bits is None:  # it has the benefit of the doubt, until its DIFOP is overdue
            self.says_locked = self._since_difop <= _DIFOP_PATIENCE or None
        if self._since_difop > _DIFOP_PATIENCE and self._lock_bits is None:
            self._faults.set(Problem.LIDAR_NO_CALIBRATION, packets="DIFOP")
        steps_ns = sorted(map(operator.sub, times[1:], times))
        period_s = self._timing(steps_ns[len(times) // 4] / SECOND)
        expected = round((times[-1] - times[0]) / SECOND / period_s) + 1
        lost = 0 if self.calibration.blind_cdeg else max(expected - len(times), 0)
        self._damage["lost"] += lost
        self._faults.set(Problem.LIDAR_LOSS, lost > len(times) // 20)
        if not self.accept_turn():
            return None
        start_ns, end_ns = (times[k] + self.stamps.offset_ns for k in (0, -1))
        return Turn(
            start_ns,
            end_ns + round(period_s * SECOND),
            packets,
            times,
            self.calibration,
            arrival_stamped=self.stamps.arrival_stamped,
        )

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

    def _second_ns(self, stamp: bytes) -> int | None:
        try:
            year, month, day, hour, minute, second = stamp
            minute_ns = gpstime.from_calendar(datetime(2000 + year % 200, month, day, hour, minute))
        except ValueError:
            return None
        return self.utc_to_gps(minute_ns) + second * SECOND

    def _configure(self, difop: bytes) -> None:
        rpm, start, end = struct.unpack_from(">H22x2H", difop, 8)
        sizes = [int.from_bytes(difop[1165 + 3 * k : 1168 + 3 * k]) / 1e4 for k in range(LASERS)]
        angles = tuple(-size if k < 8 else size for k, size in enumerate(sizes))
        valid = all(abs(a - b) < 1 for a, b in zip(angles, NOMINAL_DEG, strict=True))
        self.calibration = self._overridden(
            replace(
                self.calibration,
                elevations_deg=angles if valid else NOMINAL_DEG,
                range_unit_m=0.01 if difop[41:44] in _CENTIMETRE_FIRMWARE else 0.005,
                rpm=rpm if rpm in (300, 1200) else 600,
                # Old firmware has port numbers where the field of view is now.
                blind_cdeg=(start - end) % 36000
                if max(start, end) <= 36000 and difop[45] >= 8
                else 0,
            )
        )
        self._lock_bits = difop[357] & 7
        self.says_locked = self._lock_bits == 7
        self._faults.set(Problem.LIDAR_NO_CALIBRATION, False)
        self._faults.set(Problem.LIDAR_BLANK_ANGLES, not (valid or self._options.elevations_deg))
        self._faults.set(
            Problem.LIDAR_UNLOCKED, not (self.says_locked or self.stamps.arrival_stamped)
        )

    def _overridden(self, calibration: Calibration) -> Calibration:
        return replace(
            calibration,
            elevations_deg=self._options.elevations_deg or calibration.elevations_deg,
            range_unit_m=self._options.range_unit_m or calibration.range_unit_m,
        )
