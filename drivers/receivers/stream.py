"""A receiver's byte stream to measurements, in whichever registered formats it mixes."""

import itertools
import operator
import struct
from collections.abc import Iterator

from planefix.drivers.common.checksums import crc24q, fletcher
from planefix.drivers.common.decoder import Content, Context, Item, Options, ReceiverDecoder
from planefix.drivers.common.framing import NMEA, NMEA_STARTS, Framer
from planefix.drivers.common.observers import StandardEpochs
from planefix.drivers.receivers.heading import is_heading_sentence, sentence_heading
from planefix.drivers.registry import RECEIVERS
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import Broadcast, Epoch, Equipment, ImuBatch, Klobuchar, Station

_HEAD = operator.itemgetter(slice(6))  # of a frame; in each format it tells an IMU's message


class GnssStream(Context):
    def __init__(
        self,
        near_ns: int | None = None,
        options: Options | None = None,
        sensor: Sensor = Sensor.ROVER,
    ) -> None:
        super().__init__(sensor, options)
        self.near_ns, self.standard_epochs = near_ns, StandardEpochs()
        self.decoders = [kind(self) for kind in RECEIVERS]
        self._recent = self.decoders[0]  # of the last frame
        framings = [*(decoder.framing for decoder in self.decoders), NMEA]
        self._framer = Framer(framings, self.damage, self._note_text)
        # The newest of each frame that is sent only now and then, for a reader that starts late.
        self.rare_frames: dict[int | str, bytes] = {}

    def frames(self, chunk: bytes, final: bool = False) -> list[bytes]:
        found = self._framer.feed(chunk, final)
        frames = [
            frame
            for frame in found
            if not frame.startswith(NMEA_STARTS)
            or (self.options.with_heading and is_heading_sentence(frame))
        ]
        if len(found) > len(frames):
            self.counts["sentences"] += len(found) - len(frames)
        self.counts["frames"] += len(frames)
        return frames

    def feed(self, chunk: bytes, final: bool = False) -> list[Item]:
        out = list(self.decode_all(self.frames(chunk, final)))
        for decoder in self.decoders:
            out += self._shifted(decoder.drain())
        return out + self.flush() if final else out

    def range_log(self) -> str:
        """The message that has observations, if all so far came from one maker's own format."""
        heard = [decoder for decoder in self.decoders if decoder.types]
        return heard[0].range_log if len(heard) == 1 else ""

    def decoder_of(self, frame: bytes) -> ReceiverDecoder:
        if not self._recent.recognises(frame):
            self._recent = next(decoder for decoder in self.decoders if decoder.recognises(frame))
        return self._recent

    def runs(self, frames: list[bytes]) -> Iterator[tuple[bool, list[bytes]]]:
        """For each run of frames that begin alike: whether they are an IMU's, and the frames."""
        for head, frames_alike in itertools.groupby(frames, _HEAD):
            run = list(frames_alike)
            is_nmea = head.startswith(NMEA_STARTS)
            yield not is_nmea and self.decoder_of(run[0]).content(run[0]) is Content.IMU, run

    def decode_all(self, frames: list[bytes], with_imu: bool = True) -> Iterator[Item]:
        """As `decode` of each. Most frames are an IMU's, and those are taken a run at a time."""
        for is_imu, run in self.runs(frames):
            if is_imu and not with_imu:
                continue
            if is_imu and (items := self.decoder_of(run[0]).feed_samples(run)) is not None:
                yield from self._shifted(items)
            else:
                for frame in run:
                    yield from self.decode(frame)

    def decode(self, frame: bytes) -> list[Item]:
        try:
            if frame.startswith(NMEA_STARTS):
                return [*sentence_heading(frame, self.near_ns or 0)]
            items = (decoder := self.decoder_of(frame)).feed(frame)
        except (ValueError, OverflowError, struct.error):
            self.damage["malformed"] += 1
            return []
        if not items:
            return items
        items = self._shifted(items)
        for item in items:
            if isinstance(item, Broadcast):
                self.rare_frames[item.satellite] = decoder.origin(frame)
            elif isinstance(item, Klobuchar) or (isinstance(item, Station) and item.position_ecef):
                self.rare_frames[type(item).__name__] = frame
            elif isinstance(item, Equipment):
                self.rare_frames[" ".join(item.parts)] = frame
            elif isinstance(item, Epoch) and decoder.native:
                self.near_ns = item.time_ns
                self.standard_epochs.note_native(item)
        return items if decoder.native else self._without_copies(items)

    def flush(self) -> list[Item]:
        return [
            item
            for decoder in self.decoders
            for item in (
                self._shifted(decoder.flush())
                if decoder.native
                else self._without_copies(decoder.flush())
            )
        ]

    @property
    def heard(self) -> list[ReceiverDecoder]:
        """The makers that have shown themselves."""
        return [d for d in self.decoders if d.native and (d.types or d.answered)]

    def _shifted(self, items: list[Item]) -> list[Item]:
        if not (offset_ns := round(self.options.time_offset_s * SECOND)):
            return items
        return [
            ImuBatch(i.time_ns + offset_ns, i.motion) if isinstance(i, ImuBatch) else i
            for i in items
        ]

    def _without_copies(self, items: list[Item]) -> list[Item]:
        admits = self.standard_epochs.admits
        return [item for item in items if not isinstance(item, Epoch) or admits(item)]

    def _note_text(self, junk: bytes) -> None:
        for decoder in self.decoders:
            decoder.note_text(junk)


def warm_up_framing() -> None:
    """Compile whatever kernels the receivers' decoders use."""
    crc24q(fletcher(b""))
    for kind in RECEIVERS:
        kind.warm_up()
