"""sensor_msgs/Imu."""

import itertools
from collections.abc import Iterator

import numpy as np

from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.bag.bag import Bag, BagClock, Stamped
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import ImuBatch

KIND = "sensor_msgs/msg/Imu"
_SURVEYED = 200  # samples that show the rate and the unit
_SHORTEST_S = 0.0004  # between samples: 2000 Hz, with a margin
_LONGEST_S = 0.11  # 10 Hz, with a margin
_BATCH_S = 0.1  # the filter's horizon waits for a batch


def _motion(stamped: Stamped) -> tuple[float, ...]:
    force, rate = stamped.message.linear_acceleration, stamped.message.angular_velocity
    return force.x, force.y, force.z, rate.x, rate.y, rate.z


def _survey(bag: Bag, head: list[Stamped], context: Context) -> tuple[int, float]:
    """Samples in a batch, and the size of the force's unit."""
    stamps = np.sort([stamped.stamp_ns for stamped in head])
    # Over many steps, since samples that are stamped on arrival come in bursts.
    steps = max(len(stamps) // 4, 1)
    period_s = float(np.median(stamps[steps:] - stamps[:-steps])) / steps / SECOND
    if not _SHORTEST_S <= period_s <= _LONGEST_S:
        raise InputError(f"{bag.path}: IMU samples are {period_s:g} s apart, outside 10 to 2000 Hz")
    forces = np.clip(np.nan_to_num([_motion(stamped)[:3] for stamped in head]), -1e6, 1e6)
    size = float(np.median(np.linalg.norm(forces, axis=1)))
    unit = STANDARD_GRAVITY if 0.7 < size < 1.3 else 1.0
    if unit != 1:
        context.faults.flash(Notice.FORCE_IN_G, file=str(bag.path))
    elif not 0.7 < size / STANDARD_GRAVITY < 1.3:
        raise InputError(
            f"{bag.path}: the IMU's force is about {size:.3g} m/s2, not 1 g; it must be raw, with gravity in it"
        )
    return max(round(_BATCH_S / period_s), 1), unit


def read_imu(bag: Bag, topic: str, context: Context) -> Iterator[ImuBatch]:
    messages = bag.messages(topic, KIND, context)
    if len(head := list(itertools.islice(messages, _SURVEYED))) < 2:
        return
    clock = BagClock(bag.path, context, "imu.time_offset_s")
    clock.check(head[len(head) // 2])
    count, unit = _survey(bag, head, context)
    stream, previous = itertools.chain(head, messages), _motion(head[0])
    while batch := list(itertools.islice(stream, count)):
        times, readings = [], [previous]
        for stamped in batch:
            try:
                times.append(clock.gps_ns(stamped.stamp_ns))
                readings.append(previous := _motion(stamped))
            except ValueError:
                context.damage["malformed"] += 1
        if times:  # readings at instants become means over intervals
            with np.errstate(all="ignore"):
                halves = np.array(readings) * np.repeat([unit / 2, 0.5], 3)
                means = halves[1:] + halves[:-1]
            yield ImuBatch(np.array(times), means)
