"""An IMU that sends text, and a car's wheel speed on CAN."""

import struct

import numpy as np

from planefix.drivers.wheels.can import pack_frame
from planefix.fusion.common.arrays import Array
from planefix.simulator.motion import IMU_HZ, Motion

IMU_HEADER, WHEEL_HEADER = b"time,ax,ay,az,gx,gy,gz\n", b"time,speed\n"
DBC = """VERSION ""
BS_:
BU_: BRAKES
BO_ 512 WHEELS: 4 BRAKES
 SG_ SPEED_RL : 0|16@1+ (0.01,0) [0|0] "km/h" BRAKES
 SG_ SPEED_RR : 16|16@1+ (0.01,0) [0|0] "km/h" BRAKES
"""
_WHEEL_HZ = 50  # a usual rate on CAN
_SCALE = 1.02  # of worn tyres
_LATE_S = 0.03  # of the bus
_BLIND_MPS = 0.25  # a slower wheel reads zero
_NOISE_MPS = 0.03  # of one reading


def imu_lines(seconds: Array, increments: Array) -> list[bytes]:
    """Readings at instants: the middle of each increment's interval."""
    rows = np.column_stack([seconds - 0.5 / IMU_HZ, increments * IMU_HZ]).tolist()
    return [b"%.4f,%.6f,%.6f,%.6f,%.8f,%.8f,%.8f\n" % tuple(row) for row in rows]


def wheel_speeds(motion: Motion, random: np.random.Generator) -> Array:
    """Rows of second and m/s: late, too fast, without a sign, and blind at a crawl."""
    seconds = np.arange(5, motion.seconds * _WHEEL_HZ) / _WHEEL_HZ
    speed_mps = np.hypot(*motion.velocity(seconds - _LATE_S, np.zeros(3))[:, :2].T)
    read_mps = _SCALE * speed_mps + random.normal(0, _NOISE_MPS, len(seconds))
    return np.column_stack([seconds, np.abs(read_mps) * (speed_mps > _BLIND_MPS)])


def wheel_frame(speed_mps: float) -> bytes:
    return pack_frame(512, struct.pack("<H", round(360 * speed_mps)) * 2)
