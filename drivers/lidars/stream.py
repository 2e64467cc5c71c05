"""A LiDAR's datagrams to scans, by whichever registered decoder recognises them."""

import struct
from collections import deque

from planefix.drivers.common.decoder import Context, Item, Options
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.payloads import Payloads
from planefix.drivers.lidars.decoder import LidarDecoder
from planefix.drivers.registry import LIDARS, UNREAD_LIDARS
from planefix.fusion.common.arrays import Array
from planefix.fusion.faults import Fault, Sensor

KNOWN = ", ".join(kind.name for kind in LIDARS)
_UNREADABLE = (
    Problem.LIDAR_NEEDS_FILE,
    Problem.LIDAR_MISFIT,
    Problem.LIDAR_NEEDS_ANGLES,
    Problem.LIDAR_MODEL,
    Problem.LIDAR_UNDATED,
)
_SHORTEST_RUN = 8  # datagrams; fewer are decoded faster one by one
_SENDER_PATIENCE = 1500  # packets from others, with none from ours, before another takes over


class LidarStream(Context):
    def __init__(self, options: Options | None = None) -> None:
        super().__init__(Sensor.LIDAR, options)
        self._decoders = [kind(self) for kind in LIDARS]
        self.decoder: LidarDecoder = self._decoders[0]  # the last one to recognise a datagram
        self._sender, self._strangers, self._chosen = self.options.sender, 0, False
        self._early: deque[bytes] = deque(maxlen=4)

    def step_clock(self, step_ns: int) -> None:
        self.decoder.stamps.restart()

    def configure(self, calibration: str) -> None:
        """With the text of a unit's own file. Raises ValueError if no decoder can use it."""
        if not any(decoder.configure(calibration) for decoder in self._decoders):
            raise ValueError("it is neither a sensor's JSON metadata nor a table of angles")

    def feed(
        self, payload: bytes, sender: bytes = b"", arrival_ns: int | None = None
    ) -> list[Item]:
        """`arrival_ns`, in GPS time, lets the sensor's own clock be checked."""
        self.counts["datagrams"] += 1
        if self._chosen and self.decoder.recognises(payload):
            decoder = self.decoder
        elif (other := self._recogniser(payload)) is None:
            return []
        else:
            decoder = other
        if sender != self._sender and not self._accepts(sender):
            return []
        self._strangers, self.near_ns = 0, arrival_ns
        if self._chosen and decoder is self.decoder:
            return self._decode(payload)
        if not decoder.is_data(payload):  # two makers' status packets may look alike
            self._early.append(payload)
            return []
        self.decoder, self._chosen = decoder, True
        early = [unit for unit in self._early if decoder.recognises(unit)]
        self._early.clear()
        return [item for unit in (*early, payload) for item in self._decode(unit)]

    def _decode(self, payload: bytes) -> list[Item]:
        try:
            return self.decoder.feed(payload)
        except (ValueError, struct.error):
            self.damage["junk"] += 1
            return []

    def feed_many(self, payloads: Payloads, senders: Array, arrivals_ns: Array) -> list[Item]:
        """As `feed` of each. Senders are addresses as numbers, and an unknown arrival is zero."""
        items: list[Item] = []
        ours = self._chosen and self._sender and (senders == int.from_bytes(self._sender)).all()
        at = 0
        while at < len(payloads):
            count = 0
            if ours:
                count, turns = self.decoder.feed_steady(payloads[at:], arrivals_ns[at:])
                self.counts["datagrams"] += count
                at, items, self._strangers = at + count, items + turns, 0
            # The datagram that ended a run is fed by itself, and more if there was hardly a run.
            rest = slice(at, at := at + (1 if count >= _SHORTEST_RUN else _SHORTEST_RUN))
            each = payloads[rest], senders[rest].tolist(), arrivals_ns[rest].tolist()
            for payload, sender, arrival_ns in zip(*each, strict=True):
                items += self.feed(payload, sender.to_bytes(4), arrival_ns or None)
        return items

    def flush(self) -> list[Item]:
        return self.decoder.finish()

    def why_unreadable(self) -> Fault | None:
        """If packets have come, and no scan."""
        present = self.faults.present
        barren = not self.counts["turns"] or Problem.LIDAR_NEEDS_ANGLES in present
        return next(filter(None, map(present.get, _UNREADABLE)), None) if barren else None

    def _recogniser(self, payload: bytes) -> LidarDecoder | None:
        for decoder in self._decoders:
            if decoder.recognises(payload):
                return decoder
        for start, size, model in UNREAD_LIDARS:
            if payload.startswith(start) and size in (None, len(payload)):
                self.damage["other_model"] += 1
                self.faults.set(Problem.LIDAR_MODEL, model=model)
                return None
        self.damage["junk"] += 1
        return None

    def _accepts(self, sender: bytes) -> bool:
        self._strangers += 1
        if self._sender is None or (
            self.options.sender is None and self._strangers > _SENDER_PATIENCE
        ):
            self._sender = sender
            return True
        self.damage["other_sender"] += 1
        self.faults.flash(Problem.LIDAR_SENDER, address=".".join(map(str, sender)))
        return False
