"""sensor_msgs/Imu."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.bag.bag import Bag, BagClock, Stamped
from planefix.drivers.imus.table import ACCEL_UNITS, GYRO_UNITS, LONGEST_S, SHORTEST_S
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import ImuBatch

KIND = "sensor_msgs/msg/Imu"
_SURVEYED = 200  # samples that show the rate and the unit
_BATCH_S = 0.1  # the filter's horizon waits for a batch


def motion_of(stamped: Stamped) -> tuple[float, ...]:
    force, rate = stamped.message.linear_acceleration, stamped.message.angular_velocity
    return force.x, force.y, force.z, rate.x, rate.y, rate.z


def interval_means(readings: Sequence[tuple[float, ...]], sizes: Array) -> Array:
    """Readings at instants become means over the intervals between them, in SI units."""
    with np.errstate(all="ignore"):
        halves = np.array(readings) * (sizes / 2)
        return np.asarray(halves[1:] + halves[:-1])


def survey(
    origin: str, head: list[Stamped], context: Context, units: Sequence[str]
) -> tuple[int, Array]:
    """Samples in a batch, and the size of each reading's unit. `units` are the config's."""
    stamps = np.sort([stamped.stamp_ns for stamped in head])
    # Over many steps, since samples that are stamped on arrival come in bursts.
    steps = max(len(stamps) // 4, 1)
    period_s = float(np.median(stamps[steps:] - stamps[:-steps])) / steps / SECOND
    if not SHORTEST_S <= period_s <= LONGEST_S:
        raise InputError(f"{origin}: IMU samples are {period_s:g} s apart, outside 10 to 2000 Hz")
    forces = np.clip(np.nan_to_num([motion_of(stamped)[:3] for stamped in head]), -1e6, 1e6)
    accel, gyro = (
        size / period_s**increment
        for size, increment in (ACCEL_UNITS[units[0]], GYRO_UNITS[units[1]])
    )
    size = accel * float(np.median(np.linalg.norm(forces, axis=1)))
    if 0.7 < size < 1.3:
        accel *= STANDARD_GRAVITY
        context.faults.flash(Notice.FORCE_IN_G, file=origin)
    elif 0.7 < size / accel / STANDARD_GRAVITY < 1.3:  # the config was meant for a table
        accel = 1.0
    elif not 0.7 < size / STANDARD_GRAVITY < 1.3:
        raise InputError(
            f"{origin}: the IMU's force is about {size:.3g} m/s2, not 1 g; "
            "it must be raw, with gravity in it; check imu.csv.accel_unit"
        )
    return max(round(_BATCH_S / period_s), 1), np.repeat([accel, gyro], 3)


def read_imu(
    bag: Bag, topic: str, context: Context, units: Sequence[str] = ("m/s2", "rad/s")
) -> Iterator[ImuBatch]:
    clock = BagClock(bag.path, context, "imu.time_offset_s")
    messages = clock.checked(bag.messages(topic, KIND, context), _SURVEYED)
    if len(head := list(itertools.islice(messages, _SURVEYED))) < 2:
        return
    count, sizes = survey(str(bag.path), head, context, units)
    stream, previous = itertools.chain(head, messages), motion_of(head[0])
    while batch := list(itertools.islice(stream, count)):
        times, readings = [], [previous]
        for stamped in batch:
            try:
                times.append(clock.gps_ns(stamped.stamp_ns))
                readings.append(previous := motion_of(stamped))
            except ValueError:
                context.damage["malformed"] += 1
        if times:
            yield ImuBatch(np.array(times), interval_means(readings, sizes))
