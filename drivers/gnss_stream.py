"""A receiver's byte stream, in NovAtel binary, RTCM 3 or both, to measurements."""

import struct

from pyrtcm import RTCMMessageError, RTCMParseError, RTCMTypeError

from drivers.framing import RTCM_SYNC, Framer
from drivers.novatel.decoder import Log, NovatelDecoder
from drivers.rtcm.decoder import RtcmDecoder
from fusion.gpstime import SECOND
from fusion.measurements import Ephemeris, Epoch, Klobuchar, Station

Item = Log | Station

_MALFORMED = (
    ValueError,
    OverflowError,
    struct.error,
    RTCMMessageError,
    RTCMParseError,
    RTCMTypeError,
)


class GnssStream:
    def __init__(self, near_ns: int | None = None, imu_type: int = 16) -> None:
        self.framer, self.novatel, self.rtcm = (
            Framer(),
            NovatelDecoder(imu_type),
            RtcmDecoder(near_ns),
        )
        # The newest of each frame that is sent only now and then, for a reader that starts late.
        self.context: dict[int | str, bytes] = {}

    def feed(self, chunk: bytes, final: bool = False) -> list[Item]:
        out: list[Item] = []
        for frame in self.framer.feed(chunk, final):
            out += self.decode(frame)
        out += self.novatel.flush()
        return out + self.flush() if final else out

    def decode(self, frame: bytes) -> list[Item]:
        items: list[Item]
        try:
            if frame[0] == RTCM_SYNC:
                items = self._unless_repeated([*self.rtcm.decode(frame)])
            else:
                items = [*self.novatel.decode(frame)]
        except _MALFORMED:
            self.framer.counts["malformed"] += 1
            return []
        for item in items:
            if isinstance(item, Ephemeris):
                self.context[item.satellite] = frame
            elif isinstance(item, Klobuchar) or (isinstance(item, Station) and item.position_ecef):
                self.context[type(item).__name__] = frame
            elif isinstance(item, Epoch):
                self.rtcm.near_ns = self.novatel.range_ns or self.rtcm.near_ns
        return items

    def flush(self) -> list[Item]:
        return self._unless_repeated([*self.rtcm.flush()])

    def _unless_repeated(self, items: list[Item]) -> list[Item]:
        """NovAtel's own range logs say more than its RTCM copy of them."""
        return [
            item
            for item in items
            if not (
                isinstance(item, Epoch) and abs(item.time_ns - self.novatel.range_ns) < 3 * SECOND
            )
        ]
