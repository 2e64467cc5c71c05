"""Gathers a spinning LiDAR's packets into turns."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem, Verdict, judge
from planefix.drivers.lidars.decoder import LidarDecoder
from planefix.drivers.lidars.sweep import Sweep, example_sweep
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND

MAX_TURN_BYTES = 20 << 20  # bounds the memory if the azimuth never wraps
_MAX_TURN_NS = 220_000_000  # none turns slower than five times a second
_STEP_BACK_NS = SECOND // 2  # further, it is a new clock and not a late packet
_LEAST_PACKETS = 2  # fewer give no rate of turn
_LEAP_CDEG = 200  # a larger step of azimuth may be lost packets or a blind sector
_GAP_S = 0.002  # it counts as one if the packets are this far apart


class SpinningDecoder(LidarDecoder):
    example = staticmethod(example_sweep)
    most_packets_per_s: ClassVar[float] = 5000.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._turn: dict[int, bytes] = {}  # by stamp
        self._first_ns = self._last_ns = self._last_azimuth = self._bytes = 0

    @abstractmethod
    def sweep(self, packets: list[bytes], offsets_s: Array, step_s: float) -> Sweep | None:
        """With times that count from the first packet's stamp. `step_s` is their usual spacing."""

    def add(self, time_ns: int, azimuth: int, packet: bytes) -> list[Item]:
        """`azimuth` rises through a turn, in any unit."""
        self.note_stamp(time_ns)
        done, turn = [], self._turn
        if time_ns > self._last_ns or time_ns < self._last_ns - _STEP_BACK_NS:
            if (
                azimuth < self._last_azimuth
                or not 0 <= time_ns - self._first_ns <= _MAX_TURN_NS
                or self._bytes > MAX_TURN_BYTES
                or not turn
            ):
                done, self._first_ns = self.flush(), time_ns
            self._last_ns, self._last_azimuth = time_ns, azimuth
        elif time_ns in turn or time_ns < self._first_ns or self._bytes > MAX_TURN_BYTES:
            self.context.damage["duplicates" if time_ns in turn else "late"] += 1
            return done
        self._turn[time_ns] = packet
        self._bytes += len(packet)
        return done

    def note_stamp(self, time_ns: int) -> None:
        if 0 <= time_ns - self._first_ns <= _MAX_TURN_NS:  # not one from after a step of its clock
            super().note_stamp(time_ns)

    def flush(self) -> list[Item]:
        turn, self._turn, self._bytes, context = self._turn, {}, 0, self.context
        context.counts["packets"] += len(turn)
        if len(turn) < _LEAST_PACKETS:
            self._promptest = None
            return []
        times = sorted(turn)
        offsets_s = (np.array(times) - times[0]) / SECOND
        steps_s = np.sort(np.diff(offsets_s))
        step_s = float(steps_s[len(steps_s) // 4])
        # One long gap may be a sector that the unit is set to leave out.
        lost = int(
            np.maximum(np.rint(steps_s / step_s) - 1, 0)[: -1 if steps_s[-1] > 0.01 else None].sum()
        )
        context.damage["lost"] += lost
        context.faults.set(Problem.LIDAR_LOSS, lost > len(times) // 20)
        sweep = self.sweep([turn[time_ns] for time_ns in times], offsets_s, step_s)
        if sweep is None or not self.accept_turn():
            return []
        zero_ns = times[0] + self.stamps.offset_ns
        start_ns, end_ns = zero_ns + sweep.start_ns, zero_ns + sweep.time_ns
        return [
            replace(
                sweep,
                start_ns=start_ns,
                time_ns=end_ns,
                arrival_stamped=self.stamps.arrival_stamped,
            )
        ]

    def verdicts(self) -> Iterator[Verdict]:
        yield Verdict("ok", "LiDAR model", self.model)
        if self.says_locked is not None:
            remedy = "It works without, with a wider bound; docs/sensors.md says how to lock it."
            finding = "locked" if self.says_locked else "not locked"
            yield judge(self.says_locked, "PPS lock", finding, remedy, "WARN")


def span_ns(offsets_s: Array, step_s: float) -> tuple[int, int]:
    """Of a turn whose packets are stamped at their first firing."""
    return 0, round((offsets_s[-1] + step_s) * SECOND)


def blocks_of(packets: bytes, size: int, first: int, block: np.dtype[np.void], count: int) -> Array:
    """A view of (packets, blocks)."""
    shape, strides = (len(packets) // size, count), (size, block.itemsize)
    return np.ndarray(shape, block, packets, first, strides)


def block_times_s(offsets_s: Array, cdeg: Array, period_s: float) -> Array:
    """From each packet's time and its blocks' azimuths, which may leap a sector that is left out."""
    steps = np.mod(np.diff(cdeg.astype(np.int64)), 36_000)
    usual = max(float(np.median(steps)), 1.0)
    leaps = (steps > _LEAP_CDEG) & (np.diff(offsets_s, append=np.inf) > _GAP_S)[:, None]
    blocks = np.cumsum(np.where(leaps, steps / usual, 1.0), axis=1)
    times_s = offsets_s[:, None] + period_s * np.pad(blocks, ((0, 0), (1, 0)))
    return np.maximum.accumulate(times_s.ravel())  # even where the stamps jitter
