"""Several files as one stream in order of time, as if their sensors were sending."""

import heapq
import itertools
from collections.abc import Iterable, Iterator

from planefix.daemon.pipeline.frontend import Input, Message, Unused
from planefix.drivers.common.decoder import Item
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import AntennaHeading, Epoch, ImuBatch, Scan, WheelBatch

BASE_LEAD_NS = 30 * MILLISECOND  # so that a base epoch precedes the rover epoch that it serves
_LONGEST_FILL_NS = 600 * SECOND  # a longer gap is a pause in the recording
_PIECES_A_FRAME = 4  # of 1 kB, for an epoch of all systems
_PACING = (Sensor.ROVER, Sensor.IMU)  # the others serve no purpose once these have ended


def time_of(item: Item | Unused) -> int | None:
    if isinstance(item, ImuBatch | WheelBatch):
        return int(item.time_ns[-1])
    return item.time_ns if isinstance(item, Epoch | Scan | AntennaHeading) else None


def messages(sensor: Sensor, items: Iterable[Item | Unused], start_ns: int) -> Iterator[Message]:
    """Each item with its place in the merge. One wild time stamp must not hold its stream back.

    Data that gave no measurement has no time, so it is spread over the gap that it fills. A
    frame is read in several pieces, so a few pieces without one are not junk.
    """
    held: list[Item] = []
    held_ns, lead_ns = 0, BASE_LEAD_NS * (sensor == Sensor.BASE)
    unused = [0, 0]  # without frames, and with
    for item in items:
        if isinstance(item, Unused):
            unused[item.framed] += 1
            continue
        if (time_ns := time_of(item)) is not None:
            time_ns -= lead_ns
            place_ns = time_ns if held_ns > time_ns + SECOND else held_ns
            yield from (Message(sensor, place_ns, earlier) for earlier in held)
            if any(unused):
                framed = unused[False] <= _PIECES_A_FRAME * (unused[True] + 1)
                first_ns = (held_ns or start_ns) + SECOND
                for fill_ns in range(first_ns, min(time_ns, first_ns + _LONGEST_FILL_NS), SECOND):
                    yield Message(sensor, fill_ns, Unused(framed))
            held, held_ns, unused = [], time_ns, [0, 0]
        held.append(item)
    yield from (Message(sensor, held_ns, earlier) for earlier in held)
    if any(unused) and sensor == Sensor.LIDAR:
        for fill_ns in itertools.count(held_ns or start_ns, SECOND):
            yield Message(sensor, fill_ns, Unused(framed=True))


def merge(streams: dict[Sensor, Iterable[Message]]) -> Iterator[Input]:
    """With ticks around the rover's epochs and the IMU's samples, which move the outputs on."""
    pacing, now_ns, last_ns = {sensor for sensor in streams if sensor in _PACING}, 0, 0

    def noting_end(sensor: Sensor) -> Iterator[Message]:
        yield from streams[sensor]
        pacing.discard(sensor)

    for message in heapq.merge(*map(noting_end, streams), key=lambda m: m.arrival_ns):
        time_ns = message.arrival_ns
        if not pacing and time_ns > last_ns + SECOND:
            return
        last_ns = time_ns if message.sensor in _PACING else last_ns
        ticks = message.sensor in _PACING and time_ns != now_ns
        if ticks and now_ns and isinstance(message.item, Epoch):
            yield Event(Topic.TICK, max(time_ns - 1, now_ns))
        yield message
        if ticks and isinstance(message.item, Epoch | ImuBatch):
            yield Event(Topic.TICK, now_ns := time_ns)
